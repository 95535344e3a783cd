//! Reading every byte of a stopped store, and noting what is damaged.

use std::collections::BTreeSet;
use std::sync::Arc;

use clewdb_protocol::admin::VerifyReport;
use clewdb_protocol::{Error, ErrorKind, Result};

use crate::storage::control::Control;
use crate::storage::disk::{Directory, FileName, Lock};
use crate::storage::levels::Trees;
use crate::storage::manifest::{Manifest, Purpose};
use crate::storage::memtable::Memtable;
use crate::storage::output::TableMaker;
use crate::storage::record::HighWaterMark;
use crate::storage::table::Table;
use crate::storage::{Config, Keyspace, MetaRecords, damage, wal};

pub(in crate::storage) struct Verification {
    pub report: VerifyReport,
    pub(super) damaged: BTreeSet<FileName>,
    /// If the real one is damaged, a guess that has every table in level 0, in no useful order.
    pub(super) manifest: Manifest,
    pub(super) trees: Trees,
    /// What the logs hold.
    pub(super) memtable: Memtable,
    /// The control file's copy of the `Meta` keyspace, if that file is sound and current.
    pub(super) meta: Option<Arc<MetaRecords>>,
    pub(super) high_water: HighWaterMark,
    pub(super) maker: Arc<TableMaker>,
    pub(super) lock: Option<Lock>,
}

impl Verification {
    pub fn take(dir: &Directory) -> Result<Self> {
        if dir.list()?.is_empty() {
            let dir = dir.path().display();
            return Err(Error::not_found(format!("{dir} holds no ClewDB store; check the path")));
        }
        // Nothing ever opens a backup, which may lie on a read-only medium.
        let is_backup = Manifest::read(dir).is_ok_and(|read| read.purpose == Purpose::Backup);
        let lock = (!is_backup).then(|| dir.lock()).transpose()?;
        let (files, config, manifest) = (dir.list()?, Config::default(), Manifest::empty());
        let read = Manifest::read(dir);
        let next_table = read.as_ref().unwrap_or(&manifest).next_table;
        let mut verification = Self {
            report: VerifyReport::default(),
            damaged: BTreeSet::new(),
            manifest,
            trees: Trees::default(),
            memtable: Memtable::new(config.memtable_bytes()),
            meta: None,
            high_water: HighWaterMark::default(),
            maker: TableMaker::new(dir.clone(), config, next_table, &files),
            lock,
        };
        verification.report.files = 1;
        match verification.unless_damaged(FileName::Manifest, read)? {
            Some(manifest) => verification.manifest = manifest,
            None => verification.guess_manifest(&files)?,
        }
        verification.report.bytes = dir.map(FileName::Manifest).map_or(0, |file| file.len() as u64);
        verification.check_tables()?;
        verification.check_logs()?;
        Ok(verification)
    }

    fn note(&mut self, name: FileName, error: &Error, keys: Option<(Keyspace, [&[u8]; 2])>) {
        self.damaged.insert(name);
        self.report.damage.push(damage::report(&self.maker.dir.path_of(name), error, keys));
    }

    fn unless_damaged<T>(&mut self, name: FileName, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::Corruption => {
                self.note(name, &error, None);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn guess_manifest(&mut self, files: &[FileName]) -> Result<()> {
        for &name in files {
            match name {
                FileName::Manifest | FileName::Control | FileName::DamagedLog(_) => {}
                FileName::Log(number) => _ = self.manifest.first_log.get_or_insert(number),
                FileName::Table(id) => {
                    let info = self.unless_damaged(name, Table::identify(&self.maker.dir, id))?;
                    self.manifest.tables.extend(info.map(|info| (0, info)));
                }
            }
        }
        Ok(())
    }

    fn check_tables(&mut self) -> Result<()> {
        let trees = self.manifest.open_tables(&self.maker)?;
        self.high_water = self.manifest.flushed;
        for (_, table) in trees.tables() {
            let (records, faults) = table.check();
            self.report.files += 1;
            self.report.bytes += table.file.len() as u64;
            self.report.records += records;
            self.high_water = table
                .summary()
                .map_or(self.high_water, |summary| summary.high_water.joined(self.high_water));
            for (error, bounds) in faults {
                self.note(
                    FileName::Table(table.info.id),
                    &error,
                    Some((table.info.keyspace, bounds)),
                );
            }
        }
        self.trees = trees;
        Ok(())
    }

    fn check_logs(&mut self) -> Result<()> {
        let control = Control::read(&self.maker.dir, &self.manifest);
        let control = self.unless_damaged(FileName::Control, control)?.flatten();
        if let Ok(file) = self.maker.dir.map(FileName::Control) {
            self.report.files += 1;
            self.report.bytes += file.len() as u64;
        }
        let end;
        (end, self.meta) = control.map(|control| (control.end, control.meta)).unzip();
        let Some(first) = self.manifest.first_log else { return Ok(()) };
        let after = self.high_water.seq;
        let replayed = wal::replay(&self.maker.dir, first, after, end, &self.memtable)?;
        let logged = HighWaterMark { seq: replayed.last_seq, time: self.memtable.latest_time() };
        self.high_water = self.high_water.joined(logged);
        self.report.files += replayed.files;
        self.report.bytes += replayed.bytes;
        self.report.records += self.memtable.entries();
        for (number, error) in &replayed.damage {
            self.note(FileName::Log(*number), error, None);
        }
        Ok(())
    }
}
