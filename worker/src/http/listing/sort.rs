//! The order of the entries in a directory listing. A client chooses it with a query such as `?sort=size&order=desc`.

use std::cmp::Ordering;

use crate::files::directory::DirectoryEntry;

#[derive(Clone, Copy, PartialEq)]
pub struct SortOrder {
    pub column: Column,
    pub is_descending: bool,
}

/// A column of the listing's table.
#[derive(Clone, Copy, PartialEq)]
pub enum Column {
    Name,
    Size,
    Modified,
}

/// One unit of a file name in natural sort order: a run of digits, or any other single byte. The order of the fields
/// is the order of comparison.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NameToken<'a> {
    /// The byte in lower case. For a number it is `b'0'`, so numbers sort where the digits are in ASCII.
    byte: u8,
    /// The length of `digits`. A number with more digits is the larger one.
    digit_count: usize,
    /// The digits of a number, without leading zeros. It is empty for any other byte.
    digits: &'a [u8],
}

impl SortOrder {
    /// Reads the `sort` and `order` parameters. The default is by name, ascending.
    pub fn from_query(query: &str) -> Self {
        let sort = query_parameter(query, "sort");
        let column = Column::ALL.into_iter().find(|column| sort == Some(column.query_value()));
        let is_descending = query_parameter(query, "order") == Some("desc");
        Self { column: column.unwrap_or(Column::Name), is_descending }
    }

    /// Compares two entries. Directories come before files, whether the order is ascending or descending.
    pub fn compare(self, left: &DirectoryEntry, right: &DirectoryEntry) -> Ordering {
        let by_column = match self.column {
            // The names are compared below, since they also decide between entries that are equal in another column.
            Column::Name => Ordering::Equal,
            Column::Size => left.size.cmp(&right.size),
            Column::Modified => left.modified.cmp(&right.modified),
        };
        let ascending = by_column
            .then_with(|| natural_sort_key(&left.name).cmp(natural_sort_key(&right.name)))
            .then_with(|| left.name.cmp(&right.name));
        let in_chosen_direction = if self.is_descending { ascending.reverse() } else { ascending };

        let is_file = |entry: &DirectoryEntry| entry.size.is_some();
        let directories_first = is_file(left).cmp(&is_file(right));
        directories_first.then(in_chosen_direction)
    }
}

impl Column {
    /// The columns from left to right.
    pub const ALL: [Self; 3] = [Self::Name, Self::Size, Self::Modified];

    /// Returns the value of the `sort` parameter that selects this column.
    pub fn query_value(self) -> &'static str {
        match self {
            Self::Name => "name",
            Self::Size => "size",
            Self::Modified => "date",
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Name => "Name",
            Self::Size => "Size",
            Self::Modified => "Modified (UTC)",
        }
    }
}

/// Returns the value of the first parameter with this name.
fn query_parameter<'a>(query: &'a str, wanted_name: &str) -> Option<&'a str> {
    let mut parameters = query.split('&').filter_map(|parameter| parameter.split_once('='));
    let (_name, value) = parameters.find(|(name, _value)| *name == wanted_name)?;
    Some(value)
}

/// Returns a sort key that ignores ASCII case and compares numbers by value, so that `img2` comes before `img10`.
fn natural_sort_key(name: &[u8]) -> impl Iterator<Item = NameToken<'_>> {
    name.chunk_by(|byte, next_byte| byte.is_ascii_digit() && next_byte.is_ascii_digit()).map(NameToken::new)
}

impl<'a> NameToken<'a> {
    /// `bytes` is either a run of digits or one other byte.
    fn new(bytes: &'a [u8]) -> Self {
        if !bytes[0].is_ascii_digit() {
            return Self { byte: bytes[0].to_ascii_lowercase(), digit_count: 0, digits: &[] };
        }
        let leading_zeros = bytes.iter().take_while(|&&digit| digit == b'0').count();
        let digits = &bytes[leading_zeros..];
        Self { byte: b'0', digit_count: digits.len(), digits }
    }
}
