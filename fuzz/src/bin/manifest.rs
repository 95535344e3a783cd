#![no_main]

use clewdb_actors::storage::fuzz;

clewdb_fuzz::target!(fuzz::manifest, fuzz::manifest_seeds);
