#![no_main]

use clewdb_protocol::net::fuzz;

clewdb_fuzz::target!(fuzz::frames, fuzz::frame_seeds);
