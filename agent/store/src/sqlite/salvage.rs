//! Copies what can still be read from a damaged database into a new one, and lists the rest.
//!
//! Names in statements come from the migrations, never from the damaged file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use super::pages::Pages;
use super::{DATABASE_FILE, LOG_FILE, Sqlite};
use crate::connection::{Cells, Connection};
use crate::{Column, Param, StoreError, Tx, Value, migrations};

const NEW_FILE: &str = "salvaged.db";
/// What people know a row by, and no column that could hold a secret.
const NAMING_COLUMNS: [&str; 9] =
    ["region", "name", "alias", "path", "serial", "number", "version", "id", "owner"];

/// A row that could not be saved.
pub struct LostRow {
    pub table: String,
    /// Its text and numbers, and a public key in hex, as far as the indexes still have them.
    pub columns: BTreeMap<String, String>,
    /// What the row that it belongs to is called.
    pub belongs_to: Option<String>,
    /// Something stands in its place.
    pub is_rebuilt: bool,
}

struct Table {
    name: String,
    columns: Vec<String>,
    has_row_ids: bool,
}

struct Salvage<'a> {
    source: &'a Sqlite,
    target: &'a Sqlite,
}

/// Replaces the database in `dir`, which must be a private copy.
///
/// `rebuild` may put rows in the place of lost ones. Rows that still lack their parent are dropped.
pub fn run(
    dir: &Path,
    rebuild: impl FnOnce(&Tx<'_>, &mut [LostRow]) -> Result<(), StoreError>,
) -> Result<Vec<LostRow>, StoreError> {
    let (path, new_path) = (super::existing_file(dir)?, dir.join(NEW_FILE));
    super::create_private(&new_path).map_err(StoreError::failed)?;
    let (source, target) = (Sqlite::connect(&path)?, Sqlite::connect(&new_path)?);
    // This also moves what the write-ahead log holds into the file.
    source.configure("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF").map_err(|error| {
        StoreError::Failed(format!("not even its list of tables can be read ({error})"))
    })?;
    target.configure("PRAGMA foreign_keys = OFF; PRAGMA secure_delete = ON")?;
    target.begin_writing()?;
    migrations::apply_through(&target, format_of(&source)?)?;
    let mut lost = Salvage { source: &source, target: &target }.copy_all(&path)?;
    migrations::apply(&target)?;
    rebuild(&Tx::new(&target), &mut lost)?;
    for row in &mut lost {
        row.belongs_to = name_of_parent(&target, row);
    }
    drop_orphans(&target, &mut lost)?;
    target.commit()?;
    drop((source, target));
    let _ = fs::remove_file(dir.join(LOG_FILE));
    fs::rename(new_path, dir.join(DATABASE_FILE)).map_err(StoreError::failed)?;
    Ok(lost)
}

impl LostRow {
    pub fn get(&self, column: &str) -> Option<&str> {
        self.columns.get(column).map(String::as_str)
    }

    pub fn description(&self) -> String {
        let named = NAMING_COLUMNS
            .iter()
            .filter_map(|column| Some(format!("{column} {:?}", self.get(column)?)));
        let known: Vec<_> =
            named.chain(self.belongs_to.iter().map(|name| format!("of {name:?}"))).collect();
        let known =
            if known.is_empty() { "rows that no index names".into() } else { known.join(", ") };
        format!(
            "{}: {known}{}",
            self.table,
            match (self.is_rebuilt, &*self.table) {
                (false, _) => "",
                (true, "certificates") => " (it stays revoked)",
                (true, _) => " (rebuilt; check its settings)",
            }
        )
    }

    fn of(table: &str) -> Self {
        Self {
            table: table.to_owned(),
            columns: BTreeMap::new(),
            belongs_to: None,
            is_rebuilt: false,
        }
    }

    fn learn(&mut self, columns: &[String], cells: &dyn Cells) {
        for (position, column) in columns.iter().enumerate() {
            let text = match cells.value(position) {
                Some(Value::Text(text)) => text.into_owned(),
                Some(Value::Integer(number)) => number.to_string(),
                Some(Value::Bytes(bytes)) if column == "public_key" => hex::encode(bytes),
                _ => continue,
            };
            self.columns.insert(column.clone(), text);
        }
    }
}

impl Salvage<'_> {
    fn copy_all(&self, path: &Path) -> Result<Vec<LostRow>, StoreError> {
        let mut damaged = Vec::new();
        for table in tables_of(self.target)?.into_iter().filter(|table| table.name != "migrations")
        {
            if !self.copy_rows(&table, "NOT INDEXED")? {
                damaged.push(table);
            }
        }
        let size = Tx::new(self.source).count("PRAGMA page_size", &[])?;
        let pages = Pages::open(path, size.unsigned_abs() as usize).map_err(StoreError::failed)?;
        let mut strays = pages.all_leaves().map_err(StoreError::failed)?;
        let roots = "SELECT 1 UNION SELECT rootpage FROM sqlite_schema WHERE type = 'table'";
        for root in Tx::new(self.source).values(roots, &[])? {
            pages.leaves_under(root).iter().for_each(|leaf| _ = strays.remove(leaf));
        }
        // With several damaged tables, nothing says whose a stray page was.
        if damaged.len() > 1 {
            strays.clear();
        }
        let mut lost = Vec::new();
        for table in &damaged {
            lost.extend(match table.has_row_ids {
                true => self.copy_leaves(table, &pages, &strays)?,
                false => self.copy_from_end(table)?,
            });
        }
        Ok(lost)
    }

    /// False if it ran into damage, or into a row that cannot be one of the table's.
    fn copy_rows(&self, table: &Table, rest: &str) -> Result<bool, StoreError> {
        let row_id = table.has_row_ids.then_some("rowid");
        let columns: Vec<_> =
            row_id.into_iter().chain(table.columns.iter().map(String::as_str)).collect();
        let slots: Vec<_> = (1..=columns.len()).map(|number| format!("${number}")).collect();
        let (name, list) = (&table.name, columns.join(", "));
        let insert = format!(
            "INSERT INTO {name} ({list}) VALUES ({}) ON CONFLICT DO NOTHING",
            slots.join(", ")
        );
        let copied =
            self.source.query(&format!("SELECT {list} FROM {name} {rest}"), &[], &mut |cells| {
                let values: Option<Vec<_>> =
                    (0..columns.len()).map(|position| cells.value(position)).collect();
                let values = values.ok_or_else(|| StoreError::corrupt(name))?;
                let params: Vec<_> = values.iter().map(|value| value as &dyn Param).collect();
                self.target.execute(&insert, &params).map(|_| true)
            });
        match copied {
            Err(StoreError::Full) => Err(StoreError::Full),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// Reads each page of rows as if it were the whole table, so that no other page is needed.
    fn copy_leaves(
        &self,
        table: &Table,
        pages: &Pages,
        strays: &BTreeSet<u32>,
    ) -> Result<Vec<LostRow>, StoreError> {
        let (tx, name) = (Tx::new(self.source), &table.name);
        let mut unsaved = self.unsaved_rows(table)?;
        let root = tx.value("SELECT rootpage FROM sqlite_schema WHERE name = $1", &[name])?;
        for leaf in pages.leaves_under(root.unwrap_or(0)).union(strays) {
            self.source.configure("PRAGMA writable_schema = ON")?;
            tx.execute("UPDATE sqlite_schema SET rootpage = $2 WHERE name = $1", &[name, leaf])?;
            self.source.configure("PRAGMA writable_schema = RESET")?;
            // One at a time, since a long value goes on in pages of its own.
            for id in self.row_ids(self.source, &format!("{name} NOT INDEXED")) {
                if !self.copy_rows(table, &format!("WHERE rowid = {id}"))? {
                    unsaved.entry(id).or_insert_with(|| LostRow::of(name));
                }
            }
        }
        self.row_ids(self.target, name).iter().for_each(|id| _ = unsaved.remove(id));
        Ok(unsaved.into_values().collect())
    }

    /// Such a table is its own index, so nothing names what it has lost.
    fn copy_from_end(&self, table: &Table) -> Result<Vec<LostRow>, StoreError> {
        let order: Vec<_> = table.columns.iter().map(|column| format!("{column} DESC")).collect();
        self.copy_rows(table, &format!("ORDER BY {}", order.join(", ")))?;
        Ok(vec![LostRow::of(&table.name)])
    }

    /// What the indexes know of the rows that have not been copied, by row id.
    fn unsaved_rows(&self, table: &Table) -> Result<BTreeMap<i64, LostRow>, StoreError> {
        let (model, name) = (Tx::new(self.target), &table.name);
        let (saved, mut rows) = (self.row_ids(self.target, name), BTreeMap::new());
        for index in model
            .values::<String>("SELECT name FROM pragma_index_list($1) WHERE NOT partial", &[name])?
        {
            let mut columns: Vec<String> = model.values(
                "SELECT coalesce(name, 'lower(name)') FROM pragma_index_info($1)",
                &[&index],
            )?;
            let list = columns.join(", ");
            columns
                .iter_mut()
                .filter(|column| *column == "lower(name)")
                .for_each(|column| *column = "name".into());
            let select =
                format!("SELECT {list}, rowid FROM {name} INDEXED BY {index} ORDER BY {list}");
            // The index may be damaged too.
            let _ = self.source.query(&select, &[], &mut |cells| {
                let id = cells.value(columns.len()).and_then(i64::from_value);
                if let Some(id) = id.filter(|id| !saved.contains(id)) {
                    rows.entry(id).or_insert_with(|| LostRow::of(name)).learn(&columns, cells);
                }
                Ok(true)
            });
        }
        Ok(rows)
    }

    /// As many as can be read.
    fn row_ids(&self, connection: &Sqlite, table: &str) -> BTreeSet<i64> {
        let mut ids = BTreeSet::new();
        let _ = connection.query(&format!("SELECT rowid FROM {table}"), &[], &mut |cells| {
            ids.extend(cells.value(0).and_then(i64::from_value));
            Ok(true)
        });
        ids
    }
}

fn tables_of(connection: &Sqlite) -> Result<Vec<Table>, StoreError> {
    let tx = Tx::new(connection);
    let select = "SELECT name, sql NOT LIKE '%WITHOUT ROWID' AS has_row_ids FROM sqlite_schema
        WHERE type = 'table' ORDER BY name";
    tx.all(select, &[], |row| {
        let name = row.get("name")?;
        let columns = tx.values("SELECT name FROM pragma_table_info($1)", &[&name])?;
        Ok(Table { name, columns, has_row_ids: row.get("has_row_ids")? })
    })
}

/// By its columns, since the table that records the format may be the damaged one.
fn format_of(source: &Sqlite) -> Result<usize, StoreError> {
    let shape = |connection: &Sqlite| {
        tables_of(connection)
            .map(|all| Vec::from_iter(all.into_iter().map(|table| (table.name, table.columns))))
    };
    let found = shape(source)?;
    for format in (1..=migrations::CURRENT).rev() {
        let model = Sqlite::connect(":memory:".as_ref())?;
        migrations::apply_through(&model, format)?;
        if shape(&model)? == found {
            return Ok(format);
        }
    }
    Err(StoreError::failed("its tables are of no format that this version knows"))
}

fn name_of_parent(target: &Sqlite, row: &LostRow) -> Option<String> {
    let select = r#"SELECT k."table" AS parent, k."from" AS child, c.name
        FROM pragma_foreign_key_list($1) k, pragma_table_info(k."table") c
        WHERE k."to" = 'id' AND k."table" <> 'data_keys' AND c.name IN ('name', 'path', 'alias', 'id') ORDER BY c.name = 'id'"#;
    let links = Tx::new(target).all(select, &[&row.table], |link| {
        Ok([link.get::<String>("parent")?, link.get("child")?, link.get("name")?])
    });
    links.ok()?.iter().find_map(|[parent, child, label]| {
        let (select, mut name) = (format!("SELECT {label} FROM {parent} WHERE id = $1"), None);
        let found = target.query(&select, &[&row.get(child)?], &mut |cells| {
            name = cells.value(0).and_then(String::from_value);
            Ok(false)
        });
        found.ok().and(name)
    })
}

fn drop_orphans(target: &Sqlite, lost: &mut Vec<LostRow>) -> Result<(), StoreError> {
    let (tx, tables) = (Tx::new(target), tables_of(target)?);
    // It only speeds up searches, and has no row ids to go by.
    tx.execute(
        "DELETE FROM certificate_names WHERE authority_id NOT IN (SELECT id FROM authorities)",
        &[],
    )?;
    loop {
        let before = lost.len();
        for Table { name, columns, .. } in tables.iter().filter(|table| table.has_row_ids) {
            for id in tx
                .values::<i64>("SELECT DISTINCT rowid FROM pragma_foreign_key_check($1)", &[name])?
            {
                let (mut row, list) = (LostRow::of(name), columns.join(", "));
                target.query(
                    &format!("DELETE FROM {name} WHERE rowid = $1 RETURNING {list}"),
                    &[&id],
                    &mut |cells| {
                        row.learn(columns, cells);
                        Ok(true)
                    },
                )?;
                lost.push(LostRow { belongs_to: name_of_parent(target, &row), ..row });
            }
        }
        if lost.len() == before {
            return Ok(());
        }
    }
}
