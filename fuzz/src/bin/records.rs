#![no_main]

use clewdb_actors::cluster::fuzz;

clewdb_fuzz::target!(fuzz::records, fuzz::record_seeds);
