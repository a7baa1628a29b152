//! One rule at a time: in a simulated world without faults, or on a machine by itself.

mod config_file;
mod failover;
mod scripts;
