//! Input that is probably a mistake, though it could be meant. It is refused, with the line that says what it is.

use std::cell::RefCell;
use std::path::Path;

use crate::{Array, Error, Result, split_selector};

thread_local! {
    static OVERRULED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Gives `refusal`, except within [`on_trust`].
#[doc(hidden)]
pub fn doubt(refusal: Error) -> Result<()> {
    OVERRULED.with_borrow_mut(|overruled| match overruled {
        Some(messages) => {
            messages.push(refusal.message().to_owned());
            Ok(())
        }
        None => Err(refusal),
    })
}

/// Does `read` with every doubt overruled, and gives those too. It is for a run's own recipe: the frames were taken
/// with that as it stands, so it is too late to say what its files are.
#[doc(hidden)]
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
    /// A [`doubt`] that `[as is]` after the path settles.
    #[doc(hidden)]
    pub fn doubt(&self, problem: impl std::fmt::Display, advice: impl std::fmt::Display) -> Result<()> {
        if self.remarks.is_vouched_for {
            return Ok(());
        }
        let advice = format!("{advice}; if it is right as it stands, write {}", self.path_with("as is"));
        doubt(Error::input(format!("{} {problem}", self.origin)).advise(advice))
    }

    /// The file's name with one more remark in its brackets, for a message.
    #[doc(hidden)]
    pub fn path_with(&self, remark: &str) -> String {
        let (file, brackets) = split_selector(Path::new(&self.origin));
        let remarks: Vec<&str> = brackets.as_deref().into_iter().chain([remark]).collect();
        format!("`\"{}[{}]\"`", file.file_name().unwrap_or_default().display(), remarks.join(", "))
    }
}
