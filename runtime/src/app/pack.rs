//! A bundle as one file, for handing an app to someone else.
//!
//! A pack is a line that names its format, the bundle in postcard, and the SHA-256 of those two. A
//! bundle has exactly one pack, so the SHA-256 of the file identifies all that would be deployed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::Bundle;
use crate::base::text;
use crate::manifest::{FILE_NAME, Manifest, Vars};
use crate::{Error, ErrorKind, Result, blobs};

const MAGIC: &[u8] = b"torpor-pack ";
/// Postcard has no field names, so any change of the content is a new format.
const FORMAT: &[u8] = b"1\n";

/// A bundle's name, manifest, components and variables.
type Content = (String, String, BTreeMap<String, Bytes>, Vars);

fn refused(message: impl Into<String>) -> Error {
    ErrorKind::InvalidRequest.error(message)
}

fn not_a_pack() -> Error {
    refused("this is not a pack; name a file that `torpor pack` made, or the folder of an app")
}

impl Bundle {
    /// The bundle as the bytes of one file. The same bundle always gives the same bytes.
    pub fn pack(&self) -> Vec<u8> {
        let content = (&self.name, &self.manifest, &self.components, &self.vars);
        let mut bytes =
            postcard::to_extend(&content, [MAGIC, FORMAT].concat()).expect("its lengths are known");
        bytes.extend(Sha256::digest(&bytes));
        bytes
    }

    /// The SHA-256 of its pack, in hex.
    pub fn digest(&self) -> String {
        blobs::digest(&self.pack())
    }

    /// Reads what [`Bundle::pack`] wrote. It runs none of the app's code.
    pub fn unpack(bytes: &[u8]) -> Result<Self> {
        let damaged = || refused("the pack is damaged or cut short; get another copy");
        let after_magic = bytes.strip_prefix(MAGIC).ok_or_else(not_a_pack)?;
        if after_magic.len() < FORMAT.len() {
            return Err(damaged());
        }
        let content = after_magic
            .strip_prefix(FORMAT)
            .ok_or_else(|| refused("the pack is of a later format; upgrade Torpor"))?;
        let (name, manifest, components, vars): Content =
            postcard::from_bytes(content).map_err(|_| damaged())?;
        let bundle = Self {
            name,
            manifest,
            components,
            vars,
        };
        // This checks the checksum, and also that the file holds nothing else.
        if bundle.pack() != bytes {
            return Err(damaged());
        }
        bundle.check_whole()?;
        Ok(bundle)
    }

    pub(super) fn read_pack(path: &Path) -> Result<Self> {
        let unreadable = |error| refused(format!("cannot read the pack ({error})"));
        let mut file = File::open(path).map_err(unreadable)?;
        let mut bytes = Vec::new();
        // The magic is read first, since a file that is not a pack may be huge.
        file.by_ref()
            .take(MAGIC.len() as u64)
            .read_to_end(&mut bytes)
            .map_err(unreadable)?;
        if bytes != MAGIC {
            return Err(not_a_pack());
        }
        file.read_to_end(&mut bytes).map_err(unreadable)?;
        Self::unpack(&bytes)
    }

    /// Checks that the bundle has a valid name, and exactly the components that its manifest names.
    fn check_whole(&self) -> Result<()> {
        text::check_identifier(&self.name, "the app's name")?;
        let manifest = Manifest::parse(&self.manifest)?;
        let mut named = manifest.components();
        named.extend(manifest.migration_folders());
        named.extend(manifest.static_folder());
        if named.len() == self.components.len()
            && named
                .iter()
                .all(|path| self.components.contains_key(path.get_ref()))
        {
            return Ok(());
        }
        let has = text::choices(self.components.keys());
        let wanted = text::choices(&named);
        Err(refused(format!(
            "the pack has the components {has}, but its {FILE_NAME} names {wanted}; pack it again"
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bundle() -> Bundle {
        Bundle::new("shop", "[vars]\na = 1")
            .component("build/app.wasm", *b"code")
            .var("a", "2")
    }

    fn refusal(bytes: &[u8]) -> String {
        Bundle::unpack(bytes).unwrap_err().message().into()
    }

    #[test]
    fn pack_gives_back_its_bundle_and_no_changed_one_is_taken() {
        let pack = bundle().pack();
        assert_eq!(
            format!("{:?}", Bundle::unpack(&pack).unwrap()),
            format!("{:?}", bundle())
        );
        for at in 0..pack.len() {
            let mut changed = pack.clone();
            changed[at] ^= 0x81;
            assert!(
                Bundle::unpack(&changed).is_err() && Bundle::unpack(&pack[..at]).is_err(),
                "byte {at}"
            );
        }
        assert!(refusal(&[&pack[..], b"more"].concat()).contains("damaged"));
    }

    #[test]
    fn each_other_refusal_names_its_cause() {
        assert!(refusal(b"name = 'shop'").contains("not a pack"));
        assert!(refusal(b"torpor-pack 2\n").contains("upgrade Torpor"));
        assert!(refusal(&bundle().component("spare.wasm", []).pack()).contains("spare.wasm"));
        assert!(refusal(&Bundle::new("shop", "").pack()).contains("build/app.wasm"));
        assert!(refusal(&Bundle::new("../shop", "").pack()).contains("kebab-case"));
    }
}
