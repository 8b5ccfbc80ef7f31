//! An earlier release, `old`, on a store that a later one, `new`, has written.

use pronto::Snapshots;
use pronto::prelude::*;
use pronto_testkit::{Child, TempDir, child_role, contents, copy_dir, say, temp_dir};
use serde::{Deserialize, Serialize};

macro_rules! release {
    ($name:ident: $($item:item)*) => {
        mod $name {
            use super::*;

            $(#[derive(Debug, Serialize, Deserialize, Persistent)] $item)*

            #[persistent]
            impl Shop {
                #[op(revision = 1)]
                pub fn add(&mut self, order: Order) {
                    self.orders().push(order);
                }
            }
        }
    };
}

release! { old:
    #[serde(rename_all = "camelCase")]
    pub struct Shop { #[serde(default)] pub all_items: Vec<Order> }
    #[serde(deny_unknown_fields)]
    pub struct Order { pub id: (u8, u8), pub status: Status, pub payment: Payment }
    pub enum Status { New { since: u8 }, Done }
    #[serde(tag = "by")]
    pub enum Payment { Card { last: u8 } }
}

release! { new:
    #[serde(rename_all = "camelCase")]
    pub struct Shop { #[serde(alias = "allItems")] pub all_rows: Vec<Order> }
    pub struct Order { pub note: Option<String>, pub id: (u8, u8, u8), pub status: Status, pub payment: Payment }
    pub enum Status { #[serde(alias = "New")] Open { #[serde(alias = "since")] at: u8 }, Done, Lost(u8) }
    #[serde(tag = "by")]
    pub enum Payment { Card { last: u8, bank: String } }
}

impl old::Shop {
    fn orders(&mut self) -> &mut Vec<old::Order> {
        &mut self.all_items
    }
}

impl new::Shop {
    fn orders(&mut self) -> &mut Vec<new::Order> {
        &mut self.all_rows
    }
}

fn order(id: u8, note: Option<&str>, status: new::Status) -> new::Order {
    let (last, bank) = (id, "a bank".to_owned());
    new::Order {
        note: note.map(str::to_owned),
        id: (id, 200, 9),
        status,
        payment: new::Payment::Card { last, bank },
    }
}

/// What the new release leaves, closed and killed, after it has taken an order in this state.
fn after_new_release(status: new::Status) -> [TempDir; 2] {
    let (closed, killed) = (temp_dir(), temp_dir());
    let store = Store::options()
        .snapshots(Snapshots::Manual)
        .open(&closed)
        .unwrap();
    let all_rows = vec![order(1, None, new::Status::Done)];
    let shop: new::PShop = store
        .get_or_create_with("shop", || new::Shop { all_rows })
        .unwrap();
    shop.add(order(2, Some("gift"), status)).unwrap();
    store.sync().unwrap();
    copy_dir(&closed, &killed);
    store.close().unwrap();
    [closed, killed]
}

/// Is the old release if this process is a child.
fn is_old_release() -> bool {
    let Some(role) = child_role() else {
        return false;
    };
    // SAFETY: a child runs one test, which has started no thread yet.
    unsafe { std::env::set_var("PRONTO_ROLLBACK", &role[1]) };
    let store = Store::open(&role[0]).unwrap();
    match store.get_object::<old::PShop>("shop") {
        Ok(shop) => say(format_args!("{:?}", shop.read().unwrap().all_items)),
        Err(error) => error.to_string().lines().for_each(say),
    }
    true
}

fn run_old(dir: &TempDir, agreed: &str) -> String {
    Child::spawn(&[&dir.path().display(), &agreed])
        .succeed()
        .join("\n")
}

fn offered(message: &str) -> &str {
    let (_, rest) = message.rsplit_once("PRONTO_ROLLBACK=").expect(message);
    rest.lines().next().unwrap()
}

#[test]
fn the_old_release_lists_every_edit_and_makes_them_once_all_are_agreed() {
    if is_old_release() {
        return;
    }
    for dir in after_new_release(new::Status::Open { at: 7 }) {
        let before = contents(&dir);
        let message = run_old(&dir, "");
        println!("{message}");
        for line in [
            "drop `note` of `Order`: 2 value(s), of which 1 hold data",
            "drop `2` of `tuple`: 2 value(s)",
            "drop `bank` of a flattened, tagged",
            "rename `allRows` of `Shop` to `allItems`",
            "rename `Open` of `Status` to `New`",
            "rename `at` of `New` to `since`",
        ] {
            assert!(message.contains(line), "{line} is not in: {message}");
        }
        let agreed = offered(&message);
        assert_eq!(run_old(&dir, &agreed.replace("Order.note", "")), message);
        assert!(contents(&dir) == before);

        let expected = "[Order { id: (1, 200), status: Done, payment: Card { last: 1 } }, \
                        Order { id: (2, 200), status: New { since: 7 }, payment: Card { last: 2 } }]";
        assert_eq!(run_old(&dir, agreed), expected);
        assert_eq!(run_old(&dir, ""), expected);
    }
}

#[test]
fn a_new_variant_in_use_needs_the_operators_choice() {
    if is_old_release() {
        return;
    }
    let [dir, _] = after_new_release(new::Status::Lost(3));
    let message = run_old(&dir, "");
    assert!(
        message.contains(r#"`Lost` as one of ["New", "Done"]"#),
        "{message}"
    );
    let message = run_old(&dir, &offered(&message).replace("VARIANT", "Done"));
    assert!(message.contains("drop `0` of `Done`"), "{message}");
    assert!(run_old(&dir, offered(&message)).contains("(2, 200), status: Done"));
}
