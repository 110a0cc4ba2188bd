//! Two threads write to one volume for two seconds, each in its own class.
//!
//!     cargo run --release --example two_classes

use std::io;
use std::time::{Duration, Instant};

use qosfs::{Options, Volume};

const CLASSES: &str = r#"
[class.recorder]
limit = "40MB/s"

[class.backup]
limit = "10MB/s"
"#;

fn main() -> io::Result<()> {
    let directory = tempfile::tempdir()?;
    let image = directory.path().join("disk.img");
    Volume::create_image(&image, 256 << 20)?;
    let volume = Volume::open([&image], &Options::default().class_file(CLASSES))?;

    std::thread::scope(|scope| {
        let recorder = scope.spawn(|| write_as(&volume, "recorder"));
        write_as(&volume, "backup").and(recorder.join().expect("the thread does not panic"))
    })?;
    volume.close()
}

fn write_as(volume: &Volume, class: &str) -> io::Result<()> {
    let pass = volume.pass(class)?;
    let file = volume.create_file(&pass, format!("/{class}.dat"))?;
    let block = vec![0xAB; 256 << 10];
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(2) {
        file.append(&pass, &block)?;
    }
    file.sync(&pass)?;
    let rate = file.metadata().len as f64 / start.elapsed().as_secs_f64();
    println!("{class} wrote {:.0} MB/s", rate / 1e6);
    Ok(())
}
