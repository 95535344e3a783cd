mod analysis;
mod codecs;
mod disk;
mod faults;
mod harness;
mod public_data;
mod ranking;
