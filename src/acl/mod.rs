//! Users, and what each may do.
//!
//! Nothing here knows the command table: it is handed in as a `Catalog`. A `User` never changes
//! once it is shared; a change makes a new one, which connections then look up again by name.

mod catalog;
mod categories;
mod command_rules;
mod denial_log;
mod file;
mod request;
mod rule_error;
mod selector;
mod user;
mod users;

pub use catalog::{Catalog, CommandInfo};
pub use categories::Categories;
pub use denial_log::{Attempt, Context, DenialLog};
pub use request::{Channel, Denial, KeyAccess, Reason, Request};
pub use user::User;
pub use users::{DEFAULT_USER, Users};

#[cfg(test)]
mod tests;
