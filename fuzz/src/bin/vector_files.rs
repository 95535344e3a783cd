#![no_main]

use clewdb_files::fuzz;

clewdb_fuzz::target!(fuzz::vector_files, fuzz::vector_file_seeds);
