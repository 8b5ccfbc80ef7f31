//! Builds whose methods differ, and the documented way from one to the next.

use pronto_raft::Error;
use pronto_testkit::{copy_dir, eventually, temp_dir};

use crate::support::*;

/// The next release of the bank.
mod next {
    use pronto::prelude::*;

    #[derive(serde::Serialize, serde::Deserialize, Persistent)]
    pub struct Bank {
        accounts: std::collections::BTreeMap<String, u64>,
        draws: Vec<(std::time::SystemTime, u64)>,
        #[serde(default)]
        fees: u64,
    }

    #[persistent]
    impl Bank {
        pub fn deposit(&mut self, who: &str, amount: u64) -> (u64, u64) {
            self.fees += 1;
            let balance = self.accounts.entry(who.to_owned()).or_default();
            *balance += amount - 1;
            (*balance, self.fees)
        }

        pub fn audit(&mut self) {}
    }
}

#[track_caller]
fn names_the_methods(error: &Error) {
    let text = error.to_string();
    assert!(
        ["another `deposit`", "`audit`", "`draw`"]
            .iter()
            .all(|name| text.contains(name)),
        "{text}"
    );
}

#[test]
fn a_node_or_client_whose_methods_differ_is_refused_by_name() {
    let (local, dir) = (Local::new(1, &Bank::default()), temp_dir());
    names_the_methods(&wait(local.cluster().client::<next::PBank>().audit()).unwrap_err());
    let stranger = options().start::<next::PBank>(&dir, ANY_PORT).unwrap();
    names_the_methods(&wait(local.cluster().add(stranger.address())).unwrap_err());
    assert_eq!(local.status(0).members.len(), 1);
}

#[test]
fn a_log_with_another_builds_calls_is_not_opened() {
    let (dir, crashed) = (temp_dir(), temp_dir());
    let node = options()
        .parity_percent(0)
        .bootstrap::<PBank>(&dir, ANY_PORT, &Bank::default())
        .unwrap();
    wait(cluster([node.address()]).client::<PBank>().deposit("a", 5)).unwrap();
    copy_dir(dir.path(), crashed.path());
    let error = options()
        .start::<next::PBank>(&crashed, ANY_PORT)
        .unwrap_err();
    assert!(matches!(error, Error::ChangedMethods { .. }));
    names_the_methods(&error);

    let node = options().start::<PBank>(&crashed, ANY_PORT).unwrap();
    assert_eq!(
        wait(cluster([node.address()]).client::<PBank>().balance("a")).unwrap(),
        5
    );
}

#[test]
fn a_cluster_is_upgraded_node_by_node_even_one_that_was_behind() {
    let mut local = Local::new(3, &Bank::default());
    let upgrade = |local: &mut Local, node| {
        local
            .run(node, |options, dir| {
                options.start::<next::PBank>(dir, ANY_PORT)
            })
            .unwrap()
    };
    local.stop(2);
    upgrade(&mut local, 2);
    wait(local.cluster().client::<PBank>().deposit("a", 10)).unwrap();
    eventually("the leader says why it is behind", || {
        let members = local.status(local.leader()).members;
        members.iter().any(|it| {
            it.problem
                .as_ref()
                .is_some_and(|problem| problem.contains("`deposit`"))
        })
    });
    let applied = local.status(local.leader()).applied;
    eventually("the old nodes have applied everything", || {
        (0..2).all(|node| local.status(node).applied >= applied)
    });
    for node in 0..2 {
        local.stop(node);
        upgrade(&mut local, node);
    }
    let bank = local.cluster().client::<next::PBank>();
    assert_eq!(wait(bank.deposit("a", 10)).unwrap(), (19, 1));
    eventually("the first has caught up", || {
        local.status(2).applied > applied
    });
    local.stop(0);
    assert_eq!(wait(bank.deposit("a", 10)).unwrap(), (28, 2));
}
