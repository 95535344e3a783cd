#![no_main]

use clewdb_actors::storage::fuzz;

clewdb_fuzz::target!(fuzz::table, fuzz::table_seeds);
