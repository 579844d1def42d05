//! Copies every table from one driver to the other, and verifies the copy.

use aws_lc_rs::digest::{Context, SHA256};

use super::connection::{Cells, Connection};
use super::sqlite::Sqlite;
use super::{Param, StoreError, Tx, Value, migrations};

/// These describe a database, not what it holds.
const LEFT_OUT: [&str; 3] = ["migrations", "deployment", "leader"];
const BATCH_BYTES: usize = 4 << 20;

/// Both connections are in a transaction, and in the current format.
pub struct Transfer<'a> {
    pub source: &'a dyn Connection,
    pub target: &'a dyn Connection,
    pub rows_per_insert: usize,
}

struct Table {
    name: String,
    columns: Vec<String>,
    order: String,
}

impl Transfer<'_> {
    /// Returns the number of rows. `progress` is told how many of them are copied, and their total.
    pub fn run(&self, progress: &mut dyn FnMut(u64, u64)) -> Result<u64, StoreError> {
        let (tables, mut total, mut done) = (Table::all()?, 0, 0);
        for table in &tables {
            self.source.query(
                &format!("SELECT count(*) FROM {}", table.name),
                &[],
                &mut |cells| {
                    if let Some(Value::Integer(count)) = cells.value(0) {
                        total += count.unsigned_abs();
                    }
                    Ok(false)
                },
            )?;
        }
        for table in &tables {
            let sent = self.copy(table, &mut |rows| {
                done += rows as u64;
                progress(done, total);
            });
            let sent = sent.map_err(|error| {
                StoreError::Failed(format!("in the table {}: {error}", table.name))
            })?;
            if sent.finish().as_ref() != self.read_back(table)?.finish().as_ref() {
                return Err(StoreError::Failed(format!(
                    "the copy of the table {} differs from its original",
                    table.name
                )));
            }
        }
        Ok(done)
    }

    fn copy(&self, table: &Table, progress: &mut dyn FnMut(usize)) -> Result<Context, StoreError> {
        let (mut hash, mut batch, mut bytes) = (Context::new(&SHA256), Vec::new(), 0);
        let mut insert = |batch: &mut Vec<Value<'static>>| {
            let (rows, params) =
                (batch.len() / table.columns.len(), batch.iter().map(|value| value as &dyn Param));
            if rows > 0 {
                progress(self.target.execute(&table.insert(rows), &params.collect::<Vec<_>>())?);
            }
            batch.clear();
            Ok(())
        };
        self.source.stream(&table.select(), &mut |cells| {
            for (position, column) in table.columns.iter().enumerate() {
                let value = match table.value(cells, position)? {
                    Value::Text(id) if column == "agent" && id == self.source.agent() => {
                        Value::Text(self.target.agent().into())
                    }
                    value => value,
                };
                bytes += add(&mut hash, &value);
                batch.push(value.into_owned());
            }
            if bytes >= BATCH_BYTES || batch.len() == self.rows_per_insert * table.columns.len() {
                bytes = 0;
                insert(&mut batch)?;
            }
            Ok(true)
        })?;
        insert(&mut batch).map(|()| hash)
    }

    fn read_back(&self, table: &Table) -> Result<Context, StoreError> {
        let mut hash = Context::new(&SHA256);
        self.target.stream(&table.select(), &mut |cells| {
            for position in 0..table.columns.len() {
                add(&mut hash, &table.value(cells, position)?);
            }
            Ok(true)
        })?;
        Ok(hash)
    }
}

impl Table {
    /// From the migrations alone, so that no name in a statement comes from stored data. Each table
    /// refers only to earlier ones.
    fn all() -> Result<Vec<Self>, StoreError> {
        let model = Sqlite::connect(":memory:".as_ref())?;
        migrations::apply(&model)?;
        let tx = Tx::new(&model);
        let describe = |name: String| {
            let key: Vec<String> = tx.values(
                "SELECT name FROM pragma_table_info($1) WHERE pk > 0 ORDER BY pk",
                &[&name],
            )?;
            let columns: Vec<String> =
                tx.values("SELECT name FROM pragma_table_info($1)", &[&name])?;
            let parents_first = if columns.iter().any(|column| column == "parent_id") {
                "parent_id IS NOT NULL, "
            } else {
                ""
            };
            Ok(Self { name, columns, order: format!("{parents_first}{}", key.join(", ")) })
        };
        model
            .tables()?
            .into_iter()
            .filter(|name| !LEFT_OUT.contains(&name.as_str()))
            .map(describe)
            .collect()
    }

    fn select(&self) -> String {
        format!("SELECT {} FROM {} ORDER BY {}", self.columns.join(", "), self.name, self.order)
    }

    fn insert(&self, rows: usize) -> String {
        let slots: Vec<_> =
            (1..=rows * self.columns.len()).map(|number| format!("${number}")).collect();
        let rows: Vec<_> = slots.chunks(self.columns.len()).map(|row| row.join(", ")).collect();
        format!(
            "INSERT INTO {} ({}) VALUES ({})",
            self.name,
            self.columns.join(", "),
            rows.join("), (")
        )
    }

    fn value<'a>(&self, cells: &'a dyn Cells, position: usize) -> Result<Value<'a>, StoreError> {
        cells
            .value(position)
            .ok_or_else(|| StoreError::corrupt(format!("in the table {}", self.name)))
    }
}

/// Hashes a value with its type and length, and returns that length.
fn add(hash: &mut Context, value: &Value<'_>) -> usize {
    let (kind, bytes): (u8, &[u8]) = match value {
        Value::Null => (0, &[]),
        Value::Integer(number) => (1, &number.to_be_bytes()),
        Value::Text(text) => (2, text.as_bytes()),
        Value::Bytes(bytes) => (3, bytes),
    };
    hash.update(&[kind]);
    hash.update(&bytes.len().to_be_bytes());
    hash.update(bytes);
    bytes.len()
}
