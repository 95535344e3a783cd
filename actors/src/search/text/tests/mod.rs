mod analysis;
mod codecs;
mod faults;
mod harness;
mod public_data;
mod ranking;
