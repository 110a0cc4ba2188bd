//! Advice on a value that was refused. A suggestion is parsed before it is shown, so that the user
//! is never told to write something that would be refused too.

/// How many mistakes in one value a suggestion may mend.
const MAX_MENDS: usize = 3;

pub struct Mistake {
    cause: String,
    /// Whole values that may have been meant.
    guesses: Vec<String>,
}

impl Mistake {
    pub fn new(cause: impl Into<String>, guesses: impl IntoIterator<Item = String>) -> Self {
        Self {
            cause: cause.into(),
            guesses: guesses.into_iter().collect(),
        }
    }

    /// For a mistake in a part of a value: `whole` makes the value from the mended part.
    pub fn within(self, whole: impl Fn(&str) -> String) -> Self {
        Self::new(self.cause, self.guesses.iter().map(|part| whole(part)))
    }
}

impl From<&str> for Mistake {
    fn from(cause: &str) -> Self {
        Self::new(cause, [])
    }
}

/// Parses `text`, or says why not and what to write: a guess that parses, or else `fallback`.
pub fn with_advice<T>(
    text: &str,
    fallback: &str,
    parse: impl Fn(&str) -> Result<T, Mistake>,
) -> Result<T, String> {
    parse(text).map_err(|Mistake { cause, mut guesses }| {
        let mut valid = Vec::new();
        for _ in 0..MAX_MENDS {
            for guess in std::mem::take(&mut guesses) {
                match parse(&guess) {
                    Ok(_) => valid.push(format!("`{guess}`")),
                    Err(next) => guesses.extend(next.guesses),
                }
            }
        }
        match valid.is_empty() {
            true => format!("{cause}; write {fallback}"),
            false => format!("{cause}; write {}", valid.join(" or ")),
        }
    })
}
