//! Changes that must not open silently.

use crate::compatible::shop;

shop! {
    body_changed,
    { size: crate::versions::Size },
    fn sell(&mut self, name: &str) {
        self.takings += self.stock[name].dollars * 2;
    }
}

shop! {
    parameters_changed,
    { size: crate::versions::Size },
    fn sell(&mut self, name: &str, _customer: u64) {
        self.takings += self.stock[name].dollars;
    }
}

shop! { method_removed, { size: crate::versions::Size }, }

shop! { field_dropped, {}, }

shop! { field_renamed, { format: Option<crate::versions::Size> }, }

shop! { inner_version, #[persistent(version = 2)] { size: crate::versions::Size }, }
