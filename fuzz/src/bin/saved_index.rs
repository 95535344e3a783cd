#![no_main]

use clewdb_actors::search::fuzz;

clewdb_fuzz::target!(fuzz::saved_index, fuzz::saved_index_seeds);
