//! Sentinel: watches masters, agrees with other sentinels that one has failed, and replaces it.

mod machine;
