//! A type whose methods are in several blocks.

use pronto::__testing::{Root, callee_fingerprints};
use pronto::prelude::*;

use crate::support::{crashed, replayed};

/// The same methods in one block and in four.
macro_rules! shop {
    ({$($stock:item)*} {$($sell:item)*} {$($visit:item)*}) => {
        mod whole {
            shop!(@state);

            #[persistent]
            impl Shop { $($visit)* $($sell)* $($stock)* }
        }

        mod split {
            shop!(@state);

            #[persistent(parts(sales, #[cfg(any())] absent, empty, #[cfg(test)] visits))]
            impl Shop { $($stock)* }

            #[persistent(part = empty)]
            impl Shop {}

            mod sales {
                use super::{PShop, Shop};

                #[pronto::persistent(part = sales)]
                impl Shop { $($sell)* }
            }
        }

        #[persistent(part = visits)]
        impl split::Shop { $($visit)* }
    };
    (@state) => {
        use pronto::prelude::*;

        #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
        pub struct Shop {
            pub items: Vec<String>,
            pub takings: u64,
            pub visitors: pronto::Lock<u64>,
        }
    };
}

shop! {
    {
        pub fn stock(&mut self, item: &str) {
            self.items.push(item.to_owned());
        }
        pub fn price(&self) -> u64 {
            10 - self.items.len() as u64
        }
    }
    {
        #[cfg(any())]
        pub fn refund(&mut self) -> Missing {}
        #[op(name = "sale")]
        pub fn sell(&mut self) -> Option<String> {
            self.takings += self.price();
            self.items.pop()
        }
        pub fn takings(&self) -> u64 {
            self.takings
        }
    }
    {
        #[op]
        pub fn visit(&self, party: u64) -> u64 {
            let mut visitors = self.visitors.write();
            *visitors += party;
            *visitors
        }
        #[op(on_restart)]
        fn show_out(&mut self) {
            *self.visitors.get_mut() = 0;
        }
        /// It hides `Handle::stats`.
        pub fn stats(&self) -> u64 {
            *self.visitors.read()
        }
    }
}

#[test]
fn one_handle_has_the_methods_of_every_block() {
    replayed(|shop: &split::PShop| {
        shop.stock("hat")?;
        assert_eq!(shop.price()?, 9);
        assert_eq!(shop.batch(|shop| shop.sell())?.as_deref(), Some("hat"));
        assert_eq!(split::PShop::takings(shop)?, 9);
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| shop.visit(2).unwrap());
            }
        });
        assert_eq!(shop.stats()?, 6);
        Ok(())
    });
}

#[test]
fn moving_a_method_changes_nothing_that_is_logged() {
    fn table<T: Root>() -> Vec<impl PartialEq + std::fmt::Debug> {
        let methods = T::METHODS.iter().zip(callee_fingerprints::<T>());
        let mut rows: Vec<_> = methods.collect();
        rows.sort_by_key(|(method, _)| method.name);
        rows
    }
    let text = format!("{:?}", table::<whole::Shop>());
    assert_eq!(text, format!("{:?}", table::<split::Shop>()));
    assert!(text.contains("Some("), "`sell` has a callee: {text}");
    let names = split::Shop::METHODS.iter().map(|method| method.name);
    assert!(names.eq(["stock", "sale", "visit", "show_out"]));
}

#[test]
fn a_log_opens_whichever_way_the_methods_are_spread() -> pronto::Result<()> {
    macro_rules! from_one_to_other {
        ($old:ident, $new:ident) => {
            let dir = crashed(|shop: &$old::PShop| {
                shop.stock("hat").and(shop.stock("cap"))?;
                shop.visit(3).and(shop.sell()).map(drop)
            });
            let shop: $new::PShop = Store::open(&dir)?.get_object("object")?;
            assert_eq!(shop.read()?.items, ["hat"]);
            // The restart handler has shown the visitors out.
            assert_eq!((shop.takings()?, shop.stats()?), (8, 0));
        };
    }
    from_one_to_other!(whole, split);
    from_one_to_other!(split, whole);
    Ok(())
}

#[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
struct Rows<K, V, const N: usize>(Vec<(K, V)>);

#[persistent(handle = Sheet, parts(writes, #[cfg(any())] absent))]
impl<K, V, const N: usize> Rows<K, V, N> {
    fn clear(&mut self) {
        self.0.clear();
    }

    fn len(&self) -> usize {
        self.0.len()
    }
}

#[persistent(part = writes, handle = self::Sheet)]
impl<const MOST: usize, Value: Clone, Key: Ord> Rows<Key, Value, MOST> {
    fn put(&mut self, key: Key, value: &Value) {
        self.0.push((key, value.clone()));
        self.0.sort_by(|a, b| a.0.cmp(&b.0));
        self.0.truncate(MOST);
    }

    fn first(&self) -> Option<Value> {
        self.0.first().map(|row| row.1.clone())
    }
}

#[test]
fn a_generic_part_has_its_own_names_and_bounds() {
    replayed(|sheet: &Sheet<u8, char, 2>| {
        sheet.put(0, &'x').and(sheet.clear())?;
        sheet
            .put(3, &'c')
            .and(sheet.put(1, &'a'))
            .and(sheet.put(2, &'b'))?;
        assert_eq!((sheet.len()?, sheet.first()?), (2, Some('a')));
        Ok(())
    });
    assert_eq!(Rows::<u8, char, 2>::METHODS.len(), 2);
}

#[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
struct Cell<T>(T);

#[persistent(handle = Byte)]
impl Cell<u8> {
    fn double(&mut self) {
        self.0 = self.0 * 2 + 1;
    }
}

#[persistent(handle = Text)]
impl Cell<String> {}

#[test]
fn two_instances_of_a_type_are_not_two_blocks_of_one() {
    replayed(Byte::double);
    replayed(|_: &Text| Ok(()));
}
