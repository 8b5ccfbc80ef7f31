//! Changes that must open with no ceremony beyond an attribute.

/// Moved, renamed, reordered, reformatted, commented and extended.
pub mod refactored {
    use std::collections::HashMap;

    use pronto::prelude::*;
    use serde::{Deserialize, Serialize};

    #[derive(Serialize, Deserialize, Persistent)]
    #[persistent(name = "Shop")]
    pub struct Business {
        #[serde(default)]
        motto: String,
        takings: u32,
        stock: HashMap<String, Item>,
    }

    #[derive(Debug, Serialize, Deserialize, Persistent)]
    pub struct Item {
        #[serde(alias = "size")]
        format: Size,
        dollars: u32,
    }

    #[derive(Debug, Serialize, Deserialize, Persistent)]
    enum Size {
        Huge,
        Large,
        #[serde(alias = "Small")]
        Petite,
    }

    #[persistent]
    impl Business {
        pub fn set_motto(&mut self, motto: String) {
            self.motto = motto;
        }

        /// Now with docs.
        #[op(name = "sell")]
        #[rustfmt::skip]
        pub fn ring_up(
            &mut self,
            name: &str,
        ) {
            // And a comment.
            self.takings +=
                self.stock[name].dollars;
        }

        fn stock(&mut self, name: &str, item: Item) {
            self.stock.insert(name.to_owned(), item);
        }
    }

    impl std::fmt::Debug for Business {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            write!(
                f,
                "{:?} {:?} {} {:?}",
                self.stock["pot"], self.stock["tea"], self.takings, self.motto
            )
        }
    }
}

/// The first release's types and `stock` method, with the given changes.
macro_rules! shop {
    ($name:ident, $(#[$item_attribute:meta])* { $($item_fields:tt)* }, $($methods:tt)*) => {
        pub mod $name {
            use pronto::prelude::*;
            use serde::{Deserialize, Serialize};

            #[derive(Debug, Serialize, Deserialize, Persistent)]
            pub struct Shop {
                stock: std::collections::BTreeMap<String, Item>,
                takings: u32,
            }

            #[derive(Debug, Serialize, Deserialize, Persistent)]
            $(#[$item_attribute])*
            pub struct Item {
                dollars: u32,
                $($item_fields)*
            }

            #[persistent]
            impl Shop {
                fn stock(&mut self, name: &str, item: Item) {
                    self.stock.insert(name.to_owned(), item);
                }

                $($methods)*
            }
        }
    };
}

pub(crate) use shop;

shop! {
    field_given_up,
    #[persistent(drop = "size")] {},
    fn sell(&mut self, name: &str) {
        self.takings += self.stock[name].dollars;
    }
}

shop! {
    old_method_kept,
    { size: crate::versions::Size },
    #[op(name = "sell")]
    fn sell_without_tax(&mut self, name: &str) {
        self.takings += self.stock[name].dollars;
    }

    #[op(name = "sell_with_tax")]
    fn sell(&mut self, name: &str) {
        self.takings += self.stock[name].dollars * 2;
    }
}
