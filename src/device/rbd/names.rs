//! Which image is meant, and who asks for it.

use std::ffi::CString;

use crate::device::Error;

pub const PREFIX: &str = "rbd:";

/// `rbd:POOL/IMAGE` or `rbd:POOL/NAMESPACE/IMAGE`.
#[derive(Clone, Debug)]
pub(super) struct ImageName {
    pub spec: String,
    pub pool: CString,
    pub namespace: CString,
    pub image: CString,
}

impl ImageName {
    pub fn parse(spec: &str) -> Result<Self, Error> {
        let refuse = |cause| Error::unusable(spec, cause, "write rbd:POOL/IMAGE");
        let part = |text: &str| CString::new(text).ok().filter(|part| !part.is_empty());
        let parts: Option<Vec<_>> = spec[PREFIX.len()..].split('/').map(part).collect();
        let (pool, namespace, image) = match parts.as_deref() {
            _ if spec.contains('@') => return Err(refuse("a readout cannot be locked")),
            Some([pool, image]) => (pool, CString::default(), image),
            Some([pool, namespace, image]) => (pool, namespace.clone(), image),
            _ => return Err(refuse("it does not name a pool and an image")),
        };
        Ok(Self {
            spec: spec.to_owned(),
            pool: pool.clone(),
            namespace,
            image: image.clone(),
        })
    }

    /// The name as the `rbd` command takes it.
    pub fn for_rbd(&self) -> &str {
        &self.spec[PREFIX.len()..]
    }

    pub fn unusable(&self, cause: impl ToString, remedy: impl Into<String>) -> Error {
        Error::unusable(&self.spec, cause, remedy)
    }

    /// The error of a step that has no remedy of its own.
    pub fn failed(&self, step: &str, error: std::io::Error) -> Error {
        let remedy = match error.kind() {
            std::io::ErrorKind::PermissionDenied => {
                "give the Ceph user the capabilities mon 'profile rbd' and osd 'profile rbd'"
            }
            _ => "check the cluster with `ceph status`",
        };
        self.unusable(format!("cannot {step}: {error}"), remedy)
    }
}

/// The options in `CEPH_ARGS` that Ceph's tools take out before librados sees the rest.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct CephArgs {
    pub user: String,
    pub cluster: Option<String>,
    pub config_file: Option<String>,
}

impl CephArgs {
    pub fn parse(ceph_args: &str) -> Self {
        let mut args = Self {
            user: "client.admin".to_owned(),
            cluster: None,
            config_file: None,
        };
        let mut words = ceph_args.split_whitespace();
        while let Some(word) = words.next() {
            let (option, joined) = word
                .split_once('=')
                .map_or((word, None), |(o, v)| (o, Some(v)));
            let mut value = || {
                joined
                    .or_else(|| words.next())
                    .unwrap_or_default()
                    .to_owned()
            };
            match option {
                "--id" | "--user" => args.user = format!("client.{}", value()),
                "--name" | "-n" => args.user = value(),
                "--cluster" => args.cluster = Some(value()),
                "--conf" | "-c" => args.config_file = Some(value()),
                _ => {}
            }
        }
        args
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_has_a_pool_and_perhaps_a_namespace() {
        let parts =
            |spec| ImageName::parse(spec).map(|name| [name.pool, name.namespace, name.image]);
        assert_eq!(
            parts("rbd:a/b").unwrap(),
            [c"a", c"", c"b"].map(CString::from)
        );
        assert_eq!(
            parts("rbd:a/b/c").unwrap(),
            [c"a", c"b", c"c"].map(CString::from)
        );
        for bad in [
            "rbd:",
            "rbd:a",
            "rbd:a/",
            "rbd:/b",
            "rbd:a/b/c/d",
            "rbd:a/b@c",
            "rbd:a/\0",
        ] {
            assert!(
                parts(bad)
                    .unwrap_err()
                    .to_string()
                    .contains("rbd:POOL/IMAGE")
            );
        }
    }

    #[test]
    fn the_user_and_the_config_file_come_from_the_arguments() {
        assert_eq!(CephArgs::parse("--keyring /k").user, "client.admin");
        assert_eq!(CephArgs::parse("-n client.a").user, "client.a");
        let expected = CephArgs {
            user: "client.b".to_owned(),
            cluster: Some("east".to_owned()),
            config_file: Some("/c".to_owned()),
        };
        assert_eq!(
            CephArgs::parse(" --id=b --debug-ms 1 -c /c --cluster east"),
            expected
        );
    }
}
