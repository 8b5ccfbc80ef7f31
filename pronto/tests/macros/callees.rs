//! Logged calls that meet a build in which their method, or something that it uses, has changed.

use pronto::__testing::{Root, callee_fingerprints};
use pronto::prelude::*;

use crate::support::crashed;

macro_rules! release {
    ($name:ident, fee = $fee:literal, floor = $floor:literal, other = $other:literal) => {
        mod $name {
            use pronto::prelude::*;

            #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
            pub struct Bank(pub i64, pub i64);

            #[persistent(parts(fees))]
            impl Bank {
                pub fn transfer(&mut self, amount: i64) {
                    self.withdraw(amount);
                    self.1 += amount;
                }

                pub fn withdraw(&mut self, amount: i64) {
                    self.0 -= amount + Self::fee(amount);
                }

                #[op(revision = 1)]
                pub fn pinned(&mut self) {
                    self.withdraw(0);
                }

                pub fn through_pinned(&mut self) {
                    self.pinned();
                }

                pub fn unrelated(&mut self) {
                    self.1 += $other;
                }
            }

            #[persistent(part = fees)]
            impl Bank {
                const FLOOR: i64 = $floor;

                #[cfg(any())]
                fn fee(_: i64) -> i64 {
                    $other
                }

                #[cfg(test)]
                fn fee(amount: i64) -> i64 {
                    match amount < Bank::FLOOR {
                        true => Self::fee(Self::FLOOR),
                        false => $fee,
                    }
                }
            }
        }
    };
}

release!(first, fee = 1, floor = 2, other = 3);
release!(new_fee, fee = 5, floor = 2, other = 3);
release!(new_floor, fee = 1, floor = 4, other = 3);
release!(new_other, fee = 1, floor = 2, other = 4);

#[test]
fn a_change_in_what_an_operation_uses_is_a_change_of_it() -> pronto::Result<()> {
    let dir = crashed(|bank: &first::PBank| bank.transfer(10));
    let store = Store::open(&dir)?;
    for error in [
        store.get_object::<new_fee::PBank>("object").unwrap_err(),
        store.get_object::<new_floor::PBank>("object").unwrap_err(),
    ] {
        let is_changed = matches!(&error, pronto::Error::ChangedOperation { method, .. } if method == "transfer");
        assert!(is_changed, "{error}");
    }
    let bank: new_other::PBank = store.get_object("object")?;
    assert_eq!(bank.read()?.0, -11);
    Ok(())
}

#[test]
fn a_revision_stands_for_the_method_and_all_that_it_uses() -> pronto::Result<()> {
    let dir = crashed(|bank: &first::PBank| bank.pinned().and(bank.through_pinned()));
    let bank: new_floor::PBank = Store::open(&dir)?.get_object("object")?;
    assert_eq!(bank.read()?.0, -2);
    Ok(())
}

#[test]
fn the_new_code_replays_on_request() -> pronto::Result<()> {
    let dir = crashed(|bank: &first::PBank| bank.transfer(10));
    let store = Store::options().replay_changed_ops(true).open(&dir)?;
    assert_eq!(store.get_object::<new_fee::PBank>("object")?.read()?.0, -15);
    Ok(())
}

/// Logs on disk hold these numbers, and those of the first format only the method's own.
#[test]
fn the_fingerprints_of_callees_never_change() {
    assert_eq!(first::Bank::METHODS, new_fee::Bank::METHODS);
    assert_eq!(
        callee_fingerprints::<first::Bank>(),
        [
            Some(11346361915619522266),
            Some(15246125952766707804),
            None,
            Some(5869537497816145617),
            None
        ]
    );
}

mod with_a_note {
    use pronto::prelude::*;

    #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
    pub struct Bank(i64, i64);

    #[persistent]
    impl Bank {
        pub fn withdraw(&mut self, note: Option<&str>, amount: i64) {
            self.0 -= amount + i64::from(note.is_some());
        }

        #[op(revision = 1)]
        pub fn pinned(&mut self, times: i64) {
            self.0 -= times;
        }
    }
}

#[test]
fn a_new_argument_is_named_with_the_way_out() {
    let cases = [
        (
            crashed(|bank: &first::PBank| bank.withdraw(1)),
            "withdraw",
            "note",
        ),
        (crashed(first::PBank::pinned), "pinned", "times"),
    ];
    for (dir, method, argument) in cases {
        for accepts_changes in [false, true] {
            let options = Store::options().replay_changed_ops(accepts_changes);
            let opened = options
                .open(&dir)
                .unwrap()
                .get_object::<with_a_note::PBank>("object");
            let text = opened.unwrap_err().to_string();
            let (method, argument) = (
                format!("`{method}`"),
                format!("a new argument, `{argument}`"),
            );
            for expected in [&method, &argument, "#[op(name = ", "another logged name"] {
                assert!(text.contains(expected), "{text}");
            }
        }
    }
}
