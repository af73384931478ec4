//! The `priority` field, which a PRIORITY_UPDATE frame carries too.

use http::HeaderMap;
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::http::fields::PRIORITY;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Priority {
    /// From 0, which goes first, to 7.
    pub urgency: u8,
    /// A part of it is of use, so it shares the link rather than wait its turn.
    pub is_incremental: bool,
}

pub enum Update {
    Whole(Priority),
    /// It holds only for a body that is under way.
    Urgency(u8),
}

impl Priority {
    pub const URGENCIES: usize = 8;
    /// A longer value counts as none.
    pub const MAX_FIELD: usize = 128;
    /// A client that gives no signal may be waiting for any of its responses.
    const UNSIGNALLED: Self = Self { urgency: 3, is_incremental: true };

    pub fn of_request(headers: &HeaderMap) -> Self {
        let mut lines = headers.get_all(PRIORITY).into_iter().map(|line| line.as_bytes());
        let parsed = match (lines.next(), lines.next()) {
            (None, _) => None,
            (Some(only), None) => Self::parse(only),
            (Some(first), Some(second)) => {
                Self::parse(&[first, second].into_iter().chain(lines).collect::<Vec<_>>().join(&b','))
            }
        };
        parsed.unwrap_or(Self::UNSIGNALLED)
    }

    /// Parameters that are unknown, out of range or of another type are ignored (§4).
    pub fn parse(field: &[u8]) -> Option<Self> {
        // What browsers send is read without allocating.
        if let [b'u', b'=', digit @ b'0'..=b'7', rest @ ..] = field
            && matches!(rest, b"" | b", i" | b",i")
        {
            return Some(Self { urgency: digit - b'0', is_incremental: !rest.is_empty() });
        }
        let parameters: Dictionary =
            Parser::new(Some(field).filter(|field| field.len() <= Self::MAX_FIELD)?).parse().ok()?;
        let value = |key: &str| match parameters.get(key)? {
            ListEntry::Item(item) => Some(&item.bare_item),
            ListEntry::InnerList(_) => None,
        };
        let urgency = value("u").and_then(BareItem::as_integer).and_then(|number| u8::try_from(i64::from(number)).ok());
        Some(Self {
            urgency: urgency.filter(|&urgency| usize::from(urgency) < Self::URGENCIES).unwrap_or(3),
            is_incremental: value("i").and_then(BareItem::as_boolean).unwrap_or(false),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::headers;

    #[test]
    fn what_is_missing_or_wrong_has_its_default() {
        for (lines, urgency, is_incremental) in [
            (&[][..], 3, true),
            (&["u=("], 3, true),
            (&["u=1"], 1, false),
            (&["i"], 3, true),
            (&["u=8, i=1"], 3, false),
            (&["u=-1, i=?0"], 3, false),
            (&["u=5", "i", "u=6"], 6, true),
        ] {
            let lines: Vec<_> = lines.iter().map(|line| ("priority", *line)).collect();
            assert_eq!(Priority::of_request(&headers(&lines)), Priority { urgency, is_incremental }, "{lines:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn other_parameters_change_nothing(urgency in 0_u8..8, incremental in "(, ?i)?", other in "(, x=\"u=0\"|, [a-h]=\\(1 2\\))?") {
            let expected = Priority { urgency, is_incremental: !incremental.is_empty() };
            prop_assert_eq!(Priority::parse(format!("u={urgency}{incremental}{other}").as_bytes()), Some(expected));
        }
    }
}
