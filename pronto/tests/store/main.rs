//! A store as its users meet it, with the allocator installed.

mod backups;
mod beside_a_writer;
mod calls;
mod damage;
mod determinism;
mod divergence;
mod file_systems;
mod folders;
mod hardware;
mod hidden_state;
mod history;
mod image_crashes;
mod images;
mod opening;
mod processes;
mod read_back;
mod read_only;
mod rebuilt;
mod resources;
mod rollbacks;
mod room;
mod scrubs;
mod shared;
mod sharing;
mod snapshots;
mod strays;
mod surroundings;
mod values;
mod versions;

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

/// Whether objects in this binary can have images.
const HAS_IMAGES: bool = cfg!(all(
    target_os = "linux",
    target_arch = "x86_64",
    not(pronto_portable)
));
