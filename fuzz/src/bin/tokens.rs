#![no_main]

use clewdb_protocol::trust::fuzz;

clewdb_fuzz::target!(fuzz::tokens, fuzz::token_seeds);
