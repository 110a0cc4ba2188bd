//! Seeded mixtures of faults.

use super::*;

#[test]
fn one_repair_mends_any_mixture_of_faults() {
    for seed in crate::testing::seeds::seeds(12) {
        with_volume(seed, async |volume| {
            let (mut rng, mut model) = (Rng::with_seed(seed), Model::default());
            let mut subject = Subject::new(volume.fs.clone(), volume.pass.clone());
            let scope = Scope {
                directory: String::new(),
                max_bytes: 5000,
            };
            for _ in 0..150 {
                let operation = Operation::random(&mut rng, &model, &scope);
                drop((model.apply(&operation), subject.apply(&operation).await));
            }
            let mut inodes = Vec::new();
            for (path, _) in model.paths() {
                inodes.push(volume.at(&path).await);
            }
            for _ in 0..12 {
                scramble(&volume, &mut rng, &inodes).await;
            }
            volume.unmount().await;
            let (findings, volume) = repaired(&volume).await;
            assert!(
                !findings.is_empty() && tree_of(&volume).await.contains_key(""),
                "seed {seed}"
            );
        });
    }
}

async fn scramble(volume: &TestVolume, rng: &mut Rng, inodes: &[Inode]) {
    let (store, pass) = (volume.fs.store(), &volume.pass);
    let [inode, other] = [(); 2].map(|()| &inodes[rng.usize(..inodes.len())]);
    let table = [Table::Names, Table::Listing, Table::Xattrs, Table::Symlink][rng.usize(..4)];
    let item = rng.choice(store.scan(pass, inode.id(), table, &[], 99).await.unwrap());
    let (small, parent) = (rng.u32(..6), other.id());
    let mut transaction = store.begin(pass, Intent::Keep).await.unwrap();
    match (rng.u32(..8), item) {
        (0..3, Some((key, _))) => transaction.delete(inode.id(), table, &key),
        (3, Some((key, value))) => transaction.put(other.id(), table, &key, &value),
        (0..5, _) => add(
            &mut transaction,
            inode.id(),
            Entry::new(2 + u64::from(small), b"a", other),
        ),
        (5, _) => transaction.update(inode, move |attributes| attributes.links = small),
        (6, _) => transaction.update(inode, move |attributes| attributes.mode = small << 13),
        _ => transaction.update(inode, move |attributes| {
            (attributes.parent, attributes.position) = (parent, small.into())
        }),
    }
    transaction.commit().await.unwrap();
}
