//! Which keys may be tried on a token. Verifying and decrypting both go through `fits`.

use crate::jose::alg::{Enc, KeyAlg, SigAlg, Use, WrapAlg};
use crate::keystore::{Key, Ops};
use crate::snapshot::Member;

/// What a token's header asks of a key.
#[derive(Clone, Copy)]
pub enum Demand {
    Verify(SigAlg),
    Decrypt(WrapAlg, Enc),
}

/// What is known of a key. A member that is absent excludes nothing.
pub struct Offer<'a> {
    key: &'a Key,
    kid: Option<&'a str>,
    purpose: Option<Use>,
    alg: Option<KeyAlg>,
    ops: Option<Ops>,
}

impl<'a> Offer<'a> {
    /// A key of the keystore, where the settings have decided its role and its one signing algorithm.
    pub fn ours(member: &'a Member, demand: Demand) -> Self {
        let key = &member.key;
        let (purpose, alg) = match demand {
            Demand::Verify(_) => (member.purpose, member.sig_alg.map(KeyAlg::Sig)),
            Demand::Decrypt(..) => (if member.wrap_alg.is_some() { Use::Enc } else { Use::Sig }, key.alg),
        };
        let ops = key.ops.map(|ops| Ops { verify: ops.verify || ops.sign, ..ops });
        Self { key, kid: Some(&key.kid), purpose: Some(purpose), alg, ops }
    }

    /// A key of a trusted key set, as it was written.
    pub fn theirs(key: &'a Key) -> Self {
        Self { key, kid: key.kid_given.then_some(&key.kid), purpose: key.says, alg: key.alg, ops: key.ops }
    }

    pub fn fits(&self, demand: Demand, kid: Option<&str>) -> bool {
        let kind = self.key.kind();
        let (purpose, permitted, suits) = match demand {
            Demand::Verify(alg) => {
                let suits = alg.fits(kind) && self.alg.is_none_or(|own| own == KeyAlg::Sig(alg));
                (Use::Sig, self.ops.is_none_or(|ops| ops.verify), suits)
            }
            Demand::Decrypt(alg, enc) => {
                let direct = alg == WrapAlg::Dir;
                let named = |own| own == KeyAlg::Wrap(alg) || (direct && own == KeyAlg::Direct(enc));
                let suits = alg.fits(kind) && (!direct || enc.fits(kind)) && self.alg.is_none_or(named);
                (Use::Enc, self.ops.is_none_or(|ops| ops.decrypt), suits)
            }
        };
        let same_kid = self.kid.zip(kid).is_none_or(|(own, wanted)| own == wanted);
        permitted && suits && same_kid && self.purpose.is_none_or(|own| own == purpose)
    }
}
