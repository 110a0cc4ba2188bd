//! How evenly placement spreads the heat of files over devices.

use serde::Serialize;
use serde_json::json;

use super::device_map::DeviceMap;
use crate::lab::report::{LabReport, Panel, Series, percent};
use crate::stats::Columns;

const HEAT_NAMES: [&str; 3] = ["uniform", "half idle", "Zipf"];
const CHART_POINTS: usize = 250;

/// The heat of a file in each of the three distributions.
fn heats(file: u32) -> [f64; 3] {
    [1.0, f64::from(file % 2), 1.0 / f64::from(file + 1)]
}

/// The loads of the devices, as multiples of their mean.
#[derive(Serialize)]
struct Spread {
    name: &'static str,
    standard_deviation: f64,
    ascending: Vec<f64>,
}

impl Spread {
    fn new(name: &'static str, mut loads: Vec<f64>) -> Self {
        let count = loads.len() as f64;
        let mean = loads.iter().sum::<f64>() / count;
        loads.iter_mut().for_each(|load| *load /= mean);
        loads.sort_by(f64::total_cmp);
        let squares: f64 = loads.iter().map(|load| (load - 1.0).powi(2)).sum();
        Self {
            name,
            standard_deviation: (squares / count).sqrt(),
            ascending: loads,
        }
    }

    fn series(&self, colour: usize) -> Series {
        let last = self.ascending.len() - 1;
        let point = |step| {
            let load = self.ascending[last * step / CHART_POINTS];
            (100.0 * step as f64 / CHART_POINTS as f64, load)
        };
        Series {
            name: Some(self.name.to_owned()),
            colour,
            points: (0..=CHART_POINTS).map(point).collect(),
        }
    }
}

/// One for each distribution of heat, and last that of the placement groups themselves.
fn spreads(files: u32, stripes: u64, devices: u32, seed: u64) -> Vec<Spread> {
    let device_map = DeviceMap::new(devices, seed);
    let mut loads = vec![[0.0; 3]; devices as usize];
    for file in 0..files {
        let heats = heats(file);
        for stripe in 0..stripes {
            let load = &mut loads[device_map.device(file.into(), stripe)];
            *load = [load[0] + heats[0], load[1] + heats[1], load[2] + heats[2]];
        }
    }
    let mut groups = vec![0.0; devices as usize];
    for &device in &device_map.device_of_group {
        groups[device as usize] += 1.0;
    }
    let by_heat = (0..).zip(HEAT_NAMES);
    let by_heat = by_heat
        .map(|(kind, name)| Spread::new(name, loads.iter().map(|load| load[kind]).collect()));
    by_heat
        .chain([Spread::new("placement groups", groups)])
        .collect()
}

pub fn run(files: u32, stripes: u64, devices: u32, seed: u64) -> LabReport {
    let spreads = spreads(files, stripes, devices, seed);
    let mut table = Columns::new(&["per device", ">standard deviation", ">least", ">most"]);
    for spread in &spreads {
        let [least, most] =
            [0, devices as usize - 1].map(|rank| format!("{:.2}×", spread.ascending[rank]));
        table.row([
            spread.name.to_owned(),
            percent(spread.standard_deviation),
            least,
            most,
        ]);
    }
    let title = format!("{files} files of {stripes} stripes on {devices} devices");
    let by_heat = spreads[..HEAT_NAMES.len()].iter().enumerate();
    LabReport {
        text: format!("{title}, relative to the mean\n{table}"),
        json: json!({"files": files, "stripes": stripes, "devices": devices, "spreads": spreads}),
        panels: vec![Panel {
            title,
            x_label: "devices in order of load, %",
            y_label: "load ÷ mean",
            series: by_heat
                .map(|(colour, spread)| spread.series(colour))
                .collect(),
            bands: Vec::new(),
        }],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn striping_hides_hot_files_unless_they_are_small() {
        let deviations = |stripes| {
            spreads(128, stripes, 128, 1)
                .into_iter()
                .map(|each| each.standard_deviation)
        };
        // A hundred groups to a device leave a tenth by chance alone.
        assert!(deviations(1024).all(|deviation| (0.07..0.16).contains(&deviation)));
        assert!(deviations(4).nth(2).unwrap() > 0.5);
    }
}
