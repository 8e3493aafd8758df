//! `IAM_MEMORY_LIMIT`, and the container's limit, which is its default.

use std::path::Path;

use super::value_error::ValueError;
use super::variables::Variables;
use crate::base::finding::Findings;
use crate::limits::budgets::{DEFAULT_LIMIT, SMALLEST_LIMIT};

/// The limit in bytes.
pub(super) fn read(vars: &Variables, findings: &mut Findings) -> usize {
    let chosen = vars.memory_limit.parse(findings, parse);
    let container = container_limit(Path::new("/"));
    let limit = chosen.unwrap_or(container.unwrap_or(DEFAULT_LIMIT).clamp(SMALLEST_LIMIT, DEFAULT_LIMIT));
    if let Some(container) = container.filter(|container| *container < limit) {
        findings.warn(format!(
            "IAM_MEMORY_LIMIT is {}MiB, and the container may use only {}MiB, so a flood could get the server killed. \
             Give the container at least that much memory",
            limit >> 20,
            container >> 20
        ));
    }
    limit
}

/// Reads a size such as `128MiB`, `2Gi`, `500M`, or a number of bytes as Kubernetes passes it.
fn parse(text: &str) -> Result<usize, ValueError> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let number: f64 = number.parse().map_err(|_| ValueError::NotASize)?;
    let unit = unit.trim_start().to_ascii_lowercase();
    let bytes_per_unit: u32 = match unit.strip_suffix('b').unwrap_or(&unit) {
        "" => 1,
        "ki" => 1 << 10,
        "mi" => 1 << 20,
        "gi" => 1 << 30,
        "k" => 1000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        _ => return Err(ValueError::NotASize),
    };
    let bytes = (number * f64::from(bytes_per_unit)) as usize;
    if bytes < SMALLEST_LIMIT {
        return Err(ValueError::TooLittleMemory);
    }
    Ok(bytes)
}

/// The smallest memory limit of this process's control group and of the groups above it.
fn container_limit(root: &Path) -> Option<usize> {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let mut limits = Vec::new();
    for line in groups.lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            // Version 1 of control groups.
            "memory" => ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            // A group with no limit has no such file, or has "max" in it.
            let text = std::fs::read_to_string(root.join(mount).join(group).join(file)).unwrap_or_default();
            limits.extend(text.trim().parse::<usize>());
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_read_in_the_usual_spellings() {
        for text in ["128MiB", "128Mi", "128 mib", "0.125Gi", "131072Ki", "134217728"] {
            assert_eq!(parse(text), Ok(128 << 20), "{text}");
        }
        assert_eq!([parse("64MiB"), parse("1G"), parse("500MB")], [Ok(64 << 20), Ok(1_000_000_000), Ok(500_000_000)]);
        for text in ["128", "63MiB", "64M", "0"] {
            assert_eq!(parse(text), Err(ValueError::TooLittleMemory), "{text}");
        }
        for text in ["MiB", "-1GiB", "1,5GiB", "80%", "1e9", "max"] {
            assert_eq!(parse(text), Err(ValueError::NotASize), "{text}");
        }
    }

    #[test]
    fn the_container_has_the_smallest_limit_of_its_groups() {
        for (groups, files, expected) in [
            ("0::/\n", &[("memory.max", "134217728\n")][..], Some(128 << 20)),
            ("0::/\n", &[("memory.max", "max\n")], None),
            ("0::/a/b\n", &[("a/memory.max", "100"), ("a/b/memory.max", "200"), ("c/memory.max", "1")], Some(100)),
            ("5:cpu:/x\n4:memory:/docker/1\n", &[("memory/memory.limit_in_bytes", "300")], Some(300)),
        ] {
            let root = tempfile::tempdir().unwrap();
            let files = files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text));
            for (name, text) in files.chain([("proc/self/cgroup".to_owned(), groups)]) {
                let path = root.path().join(name);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, text).unwrap();
            }
            assert_eq!(container_limit(root.path()), expected, "{groups}");
        }
    }
}
