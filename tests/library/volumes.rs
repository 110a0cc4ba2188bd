use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use qosfs::policy::{Choice, Load, Policy, Queued};
use qosfs::{Options, Pass, Volume};

use crate::{Image, kind_of};

#[test]
fn each_call_is_charged_to_the_class_of_its_pass() {
    let image = Image::new();
    let volume = image.open_with(&Options::default().class_file("[class.writer]\n[class.reader]"));
    let (writer, reader) = (
        &volume.pass("writer").unwrap(),
        &volume.pass("reader").unwrap(),
    );
    let file = volume.create_file(writer, "/f").unwrap();
    file.write_at(writer, &[1; 5000], 0).unwrap();
    file.read_at(reader, &mut [0; 3000], 0).unwrap();

    let stats: serde_json::Value = serde_json::from_str(&volume.stats_json()).unwrap();
    let bytes = |class: &str| {
        ["read_bytes", "write_bytes"].map(|key| stats["classes"][class][key].as_u64().unwrap())
    };
    assert_eq!([bytes("writer"), bytes("reader")], [[0, 5000], [3000, 0]]);
    assert!(
        volume
            .pass("raeder")
            .err()
            .unwrap()
            .to_string()
            .contains("`reader`")
    );
}

#[test]
fn a_pass_for_a_class_that_the_volume_lacks_is_refused() {
    let image = Image::new();
    let pass = image
        .open_with(&Options::default().class_file("[class.a]"))
        .pass("a")
        .unwrap();
    assert_eq!(
        kind_of(image.open().create_dir(&pass, "/d")),
        Some(ErrorKind::InvalidInput)
    );
}

#[test]
fn a_read_only_volume_leaves_its_image_as_it_was() {
    let (image, pass) = (Image::new(), &Pass::default());
    image
        .open()
        .create_file(pass, "/f")
        .unwrap()
        .append(pass, b"data")
        .unwrap();
    let before = std::fs::read(&image.path).unwrap();
    let volume = image.open_with(&Options::default().read_only(true));
    assert_eq!(
        volume
            .open_file(pass, "/f")
            .unwrap()
            .read_at(pass, &mut [0; 9], 0)
            .unwrap(),
        4
    );
    assert_eq!(
        kind_of(volume.remove_file(pass, "/f")),
        Some(ErrorKind::ReadOnlyFilesystem)
    );
    volume.close().unwrap();
    assert!(std::fs::read(&image.path).unwrap() == before);
}

#[test]
fn what_cannot_be_made_or_opened_is_left_alone() {
    let image = Image::new();
    let volume = image.open();
    volume.create_dir(&Pass::default(), "/kept").unwrap();
    assert_eq!(
        kind_of(Volume::create_image(&image.path, 32 << 20)),
        Some(ErrorKind::AlreadyExists)
    );
    assert_eq!(
        kind_of(Volume::open([&image.path], &Options::default())),
        Some(ErrorKind::ResourceBusy)
    );
    volume.close().unwrap();

    let twice = Volume::open([&image.path; 2], &Options::default());
    assert!(twice.err().unwrap().to_string().contains("given twice"));

    let misspelt = Options::default().class_file("[class.a]\nwieght = 1");
    assert!(
        Volume::open([&image.path], &misspelt)
            .err()
            .unwrap()
            .to_string()
            .contains("weight")
    );
    assert_eq!(image.open().usage().files, 2);

    let tiny = image.path.with_file_name("tiny.img");
    assert!(
        Volume::create_image(&tiny, 1 << 20)
            .unwrap_err()
            .to_string()
            .contains("16 MiB")
    );
    assert_eq!(
        kind_of(Volume::open([&tiny], &Options::default())),
        Some(ErrorKind::NotFound)
    );
}

/// Serves the newest request first.
struct Stack {
    requests: Vec<Queued>,
    served_bytes: Arc<AtomicU64>,
}

impl Policy for Stack {
    fn push(&mut self, _now: u64, request: Queued) {
        self.requests.push(request);
    }

    fn pop(&mut self, _now: u64, _load: &Load<'_>) -> Choice {
        let Some(request) = self.requests.pop() else {
            return Choice::Nothing;
        };
        self.served_bytes
            .fetch_add(request.bytes(), Ordering::Relaxed);
        Choice::Serve(request)
    }

    fn drain(&mut self) -> Vec<Queued> {
        std::mem::take(&mut self.requests)
    }
}

#[test]
fn a_policy_of_the_program_s_own_chooses_the_requests() {
    let (image, pass) = (Image::new(), &Pass::default());
    let served_bytes = Arc::new(AtomicU64::new(0));
    let shared = served_bytes.clone();
    let options = Options::default().policy(move || Stack {
        requests: Vec::new(),
        served_bytes: shared.clone(),
    });
    let volume = image.open_with(&options);
    volume
        .create_file(pass, "/f")
        .unwrap()
        .write_at(pass, &vec![1; 3 << 20], 0)
        .unwrap();
    volume.sync(pass).unwrap();
    assert_eq!(served_bytes.load(Ordering::Relaxed), 3 << 20);
}
