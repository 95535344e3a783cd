#![no_main]

use clewdb_actors::storage::fuzz;

clewdb_fuzz::target!(fuzz::log, fuzz::log_seeds);
