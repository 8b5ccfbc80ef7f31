//! Fixed-address heaps and their copy-on-write capture.
