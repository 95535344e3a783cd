#![no_main]

use clewdb_protocol::filter::fuzz;

clewdb_fuzz::target!(fuzz::filters, fuzz::filter_seeds);
