#![no_main]

use clewdb_files::fuzz;

clewdb_fuzz::target!(fuzz::row_files, fuzz::row_file_seeds);
