//! Seeded histories. A failure names its seed.

use fastrand::Rng;

use crate::backend::{Backend, Error};
use crate::runtime::{MILLISECOND, SECOND};
use crate::testing::model::{Model, Operation, Scope, Subject, agree, difference};
use crate::testing::seeds::seeds;
use crate::testing::volume::{TestVolume, resolve, with_volume};

async fn assert_same(volume: &TestVolume, model: &Model, seed: u64) {
    let found = Subject::new(volume.fs.clone(), volume.pass.clone())
        .tree()
        .await
        .unwrap();
    assert_eq!(difference(&model.tree(), &found), None, "seed {seed}");
    for path in found.keys() {
        let inode = volume.at(path).await;
        let named = volume
            .fs
            .path(&volume.pass, &inode)
            .await
            .unwrap()
            .expect(path);
        let named = resolve(&volume.fs, &volume.pass, str::from_utf8(&named).unwrap()).await;
        assert_eq!(
            named.unwrap().id(),
            inode.id(),
            "seed {seed}: the path of {path}"
        );
    }
}

#[test]
fn random_operations_agree_with_the_reference_tree_across_remounts() {
    for seed in seeds(9) {
        with_volume(seed, async |mut volume| {
            let (mut rng, mut model) = (Rng::with_seed(seed), Model::default());
            let max_bytes = [10_000, 100_000, 600_000][seed as usize % 3];
            let scope = Scope {
                directory: String::new(),
                max_bytes,
            };
            let mut successes = 0;
            for _mount in 0..4 {
                let mut subject = Subject::new(volume.fs.clone(), volume.pass.clone());
                for _ in 0..200 {
                    let operation = Operation::random(&mut rng, &model, &scope);
                    let (expected, found) =
                        (model.apply(&operation), subject.apply(&operation).await);
                    assert!(
                        agree(&expected, &found),
                        "seed {seed}: {operation:?}: {:?} is not {:?}",
                        found.err(),
                        expected.err()
                    );
                    successes += usize::from(found.is_ok());
                    if rng.u32(..40) == 0 {
                        // Lets write-back, the log or a checkpoint have their turn.
                        volume.runtime.sleep(rng.u64(..40 * SECOND)).await;
                    }
                }
                assert_same(&volume, &model, seed).await;
                // The handles are still open, so the next mount has their files to delete.
                volume = volume.remount().await;
                model.close_handles();
                assert_same(&volume, &model, seed).await;
            }
            assert!(
                successes > 400,
                "seed {seed}: only {successes} operations succeeded"
            );
            volume.unmount().await;
            assert_eq!(volume.fsck(false).await.remaining, [], "seed {seed}");
        });
    }
}

#[test]
fn tasks_that_race_for_the_same_names_leave_a_sound_tree() {
    for seed in seeds(6) {
        with_volume(seed, async |volume| {
            let tasks = (0..6).map(|task| {
                let volume = volume.clone();
                // Pairs of tasks play the same history, so that they meet at every step.
                let (mut rng, mut model) = (Rng::with_seed(seed * 10 + task / 2), Model::default());
                volume.runtime.clone().spawn(async move {
                    let mut subject = Subject::new(volume.fs.clone(), volume.pass.clone());
                    let scope = Scope {
                        directory: String::new(),
                        max_bytes: 20_000,
                    };
                    for step in 0..150 {
                        let operation = Operation::random(&mut rng, &model, &scope);
                        drop(model.apply(&operation));
                        let answer = subject.apply(&operation).await;
                        assert!(
                            !matches!(answer, Err(Error::Storage(_))),
                            "seed {seed}: {answer:?}"
                        );
                        if step % 10 == 0 {
                            volume.runtime.sleep(MILLISECOND).await;
                        }
                    }
                })
            });
            for task in tasks.collect::<Vec<_>>() {
                task.await;
            }
            let tree = Subject::new(volume.fs.clone(), volume.pass.clone())
                .tree()
                .await
                .unwrap();
            assert!(tree.len() > 3, "seed {seed}");
            volume.unmount().await;
            assert_eq!(volume.fsck(false).await.remaining, [], "seed {seed}");
        });
    }
}
