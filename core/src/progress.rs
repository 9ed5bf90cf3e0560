//! Progress of long computations, for a program that wants to show it.

use std::sync::OnceLock;

type Listener = Box<dyn Fn(&str, usize, usize) + Send + Sync>;

static LISTENER: OnceLock<Listener> = OnceLock::new();

/// Has `listener` called with every later [`report`]. Only the first listener of a process counts.
pub fn listen(listener: impl Fn(&str, usize, usize) + Send + Sync + 'static) {
    LISTENER.get_or_init(|| Box::new(listener));
}

/// Says, from any thread, that `done` of the `total` parts of `task` are finished.
pub fn report(task: &str, done: usize, total: usize) {
    if let Some(listener) = LISTENER.get() {
        listener(task, done, total);
    }
}
