#![no_main]

use clewdb_actors::storage::fuzz;

clewdb_fuzz::target!(fuzz::control, fuzz::control_seeds);
