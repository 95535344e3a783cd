//! The memory that this process may use: the least of the machine's, its cgroups' and its rlimits'.

use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};

/// What is assumed of a system that tells nothing.
const UNKNOWN_BYTES: usize = 4 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Available {
    pub(crate) bytes: usize,
    /// Whether an rlimit sets it, which counts memory from when it is mapped.
    pub(crate) counts_mapped: bool,
}

impl Available {
    pub(crate) fn detect() -> Self {
        let read = |path: &Path| std::fs::read_to_string(path).ok();
        let rlimits = [Resource::Data, Resource::As].map(|resource| getrlimit(resource).current);
        let rlimit = rlimits.into_iter().flatten().flat_map(usize::try_from).min();
        let written = [machine(&read), cgroups(&read)].into_iter().flatten().min();
        let written = written.unwrap_or(UNKNOWN_BYTES);
        Self {
            bytes: rlimit.map_or(written, |rlimit| rlimit.min(written)),
            counts_mapped: rlimit.is_some_and(|rlimit| rlimit <= written),
        }
    }
}

type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

fn machine(read: Read<'_>) -> Option<usize> {
    let info = read("/proc/meminfo".as_ref())?;
    let total = info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1 << 10)
}

/// The lowest limit of this process's cgroup and those above it, in either version's hierarchy.
fn cgroups(read: Read<'_>) -> Option<usize> {
    let mut files = Vec::<PathBuf>::new();
    for line in read("/proc/self/cgroup".as_ref())?.lines() {
        let (root, names): (_, &[_]) = match line.split(':').nth(1)? {
            "" => ("/sys/fs/cgroup", &["memory.max", "memory.high"]),
            controllers if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        // A container may see its own group at the root, under a path that names the host's.
        let group = Path::new(line.splitn(3, ':').nth(2)?.trim_start_matches('/'));
        for group in group.ancestors() {
            files.extend(names.iter().map(|name| Path::new(root).join(group).join(name)));
        }
    }
    files.iter().filter_map(|file| read(file)?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(files: &[(&str, &str)]) -> Option<usize> {
        cgroups(&|path| {
            files.iter().find(|(name, _)| Path::new(name) == path).map(|it| it.1.into())
        })
    }

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts() {
        let unit = [
            ("/proc/self/cgroup", "0::/system.slice/clewdb.service\n"),
            ("/sys/fs/cgroup/system.slice/clewdb.service/memory.max", "max\n"),
            ("/sys/fs/cgroup/system.slice/clewdb.service/memory.high", "3000\n"),
            ("/sys/fs/cgroup/system.slice/memory.max", "2000\n"),
        ];
        assert_eq!(limit(&unit), Some(2000));
        assert_eq!(limit(&unit[..2]), None);
        let container = [
            ("/proc/self/cgroup", "5:cpu:/docker/1\n4:blkio,memory:/docker/1\n0::/\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "1000\n"),
        ];
        assert_eq!(limit(&container), Some(1000));
    }
}
