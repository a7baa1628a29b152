//! Users, and what each may do.

mod categories;

pub use categories::Categories;
