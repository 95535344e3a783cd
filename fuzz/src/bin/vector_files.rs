#![no_main]

use clewdb::files::fuzz;

clewdb_fuzz::target!(fuzz::vector_files, fuzz::vector_file_seeds);
