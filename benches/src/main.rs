//! Measures Pronto beside the std containers and its peers.

fn main() {}
