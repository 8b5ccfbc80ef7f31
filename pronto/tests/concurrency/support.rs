//! A bank whose calls can be stopped halfway, and a store whose disk can be crashed.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use pronto::prelude::*;
use pronto::{Durability, Lock};
use pronto_testkit::sim::{Device, SimDisk};
use pronto_testkit::{eventually, seed};
use serde::{Deserialize, Serialize};

/// A place where two threads wait for each other. Later arrivals, such as a replay, walk through.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Meeting(usize);

static ARRIVALS: [AtomicUsize; 256] = [const { AtomicUsize::new(0) }; 256];

impl Meeting {
    pub fn new() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, SeqCst))
    }

    pub fn attend(self) {
        ARRIVALS[self.0].fetch_add(1, SeqCst);
        eventually("a meeting", || ARRIVALS[self.0].load(SeqCst) >= 2);
    }

    /// Waits until the other thread is there, and leaves it waiting.
    pub fn await_guest(self) {
        eventually("an arrival", || ARRIVALS[self.0].load(SeqCst) >= 1);
    }
}

/// Gives other threads time to block. No test fails if they have not.
pub fn linger() {
    std::thread::sleep(std::time::Duration::from_millis(50));
}

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Bank {
    pub accounts: [Lock<i64>; 4],
}

#[persistent]
impl Bank {
    #[op]
    pub fn add(&self, account: usize, amount: i64) -> i64 {
        let mut balance = self.accounts[account].write();
        *balance += amount;
        *balance
    }

    /// Its guard of the first account is gone by the meeting, but the call keeps the lock.
    #[op]
    pub fn transfer(&self, from: usize, to: usize, amount: i64, halfway: Option<Meeting>) {
        self.add(from, -amount);
        halfway.into_iter().for_each(Meeting::attend);
        self.add(to, amount);
    }

    #[op]
    pub fn spoil(&self, account: usize, before_panic: Option<Meeting>) {
        self.add(account, 1_000_000);
        before_panic.into_iter().for_each(Meeting::attend);
        panic!("spoilt");
    }

    pub fn balance(&self, account: usize) -> i64 {
        *self.accounts[account].read()
    }

    /// Takes one lock after another, and calls `between` after each.
    pub fn total(&self, between: &dyn Fn()) -> i64 {
        let balances = (0..self.accounts.len()).map(|account| self.balance(account));
        balances.inspect(|_| between()).sum()
    }

    pub fn while_reading<R>(&self, account: usize, work: &dyn Fn() -> R) -> R {
        let _balance = self.accounts[account].read();
        work()
    }
}

pub fn balances(bank: &PBank) -> [i64; 4] {
    let state = bank.read().unwrap();
    std::array::from_fn(|account| state.balance(account))
}

pub fn in_memory<H: Handle<State: Default>>() -> H {
    Store::in_memory().unwrap().get_or_create("object").unwrap()
}

/// One object on a simulated disk, with no background threads.
pub struct Simulated<H = PBank> {
    pub disk: SimDisk,
    pub store: Store,
    pub object: H,
}

impl<H: Handle<State: Default>> Simulated<H> {
    pub fn new(durability: Durability) -> Self {
        Self::on(SimDisk::new(Device::Block, seed()), durability)
    }

    pub fn on(disk: SimDisk, durability: Durability) -> Self {
        let options = Store::options().durability(durability);
        let store = options.simulated(disk.clone()).open("/store").unwrap();
        let object = store.get_or_create("object").unwrap();
        Self {
            disk,
            store,
            object,
        }
    }

    pub fn after_kill(&self) -> H {
        Self::on(self.disk.process_kill(), Durability::Process).object
    }

    pub fn after_power_cut(&self) -> H {
        Self::on(self.disk.power_cut(), Durability::Process).object
    }
}
