//! Suspect input: probably a mistake, though it could be meant. It is refused, with advice on how to confirm it.

use std::cell::RefCell;
use std::path::Path;

use crate::{Array, Error, Result, split_selector};

thread_local! {
    static OVERRULED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Refuses suspect input with this error, except within [`on_trust`].
pub fn doubt(refusal: Error) -> Result<()> {
    OVERRULED.with_borrow_mut(|overruled| match overruled {
        Some(messages) => {
            messages.push(refusal.message().to_owned());
            Ok(())
        }
        None => Err(refusal),
    })
}

/// Calls `read` with suspect input accepted, and also returns the messages that would have refused it. It is for a
/// stored run's recipe, which can no longer be corrected.
pub fn on_trust<T>(read: impl FnOnce() -> T) -> (T, Vec<String>) {
    struct Restore(Option<Vec<String>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            OVERRULED.set(self.0.take());
        }
    }
    let _restore = Restore(OVERRULED.replace(Some(Vec::new())));
    (read(), OVERRULED.take().unwrap_or_default())
}

impl Array {
    /// Refuses this array as [suspect](doubt), unless its path ends in `[as is]`.
    pub fn doubt(&self, problem: impl std::fmt::Display, advice: impl std::fmt::Display) -> Result<()> {
        if self.remarks.is_vouched_for {
            return Ok(());
        }
        let advice = format!("{advice}; if it is right as it stands, write {}", self.path_with("as is"));
        doubt(Error::input(format!("{} {problem}", self.origin)).advise(advice))
    }

    /// The file's name with one more remark in its brackets, for a message.
    pub fn path_with(&self, remark: &str) -> String {
        let (file, brackets) = split_selector(Path::new(&self.origin));
        let remarks: Vec<&str> = brackets.as_deref().into_iter().chain([remark]).collect();
        format!("`\"{}[{}]\"`", file.file_name().unwrap_or_default().display(), remarks.join(", "))
    }
}
