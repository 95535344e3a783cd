//! Users' files: reading, importing and exporting.
