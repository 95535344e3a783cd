#![no_main]

use clewdb_actors::search::text::fuzz;

clewdb_fuzz::target!(fuzz::postings, fuzz::posting_seeds);
