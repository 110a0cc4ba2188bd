//! Line charts, stacked in one SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::config::printable;

const WIDTH: u32 = 860;
const PLOT_HEIGHT: u32 = 254;
const TITLE_HEIGHT: u32 = 36;
const MARGIN: i32 = 20;
const FONT: &str = "Helvetica, Arial, sans-serif";
/// Text is not measured, so the legend allows this much for each character.
const LEGEND_CHARACTER_WIDTH: i32 = 7;

const INK: RGBColor = RGBColor(0x1f, 0x29, 0x37);
const FAINT_INK: RGBColor = RGBColor(0x6b, 0x72, 0x80);
const GRID: RGBColor = RGBColor(0xe0, 0xe3, 0xe8);
const SHADE: RGBColor = RGBColor(0xf1, 0xf4, 0xf9);
/// Okabe and Ito's colours, which stay distinct for the colour-blind.
const PALETTE: [RGBColor; 6] = [
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
];

#[derive(Default)]
pub struct Panel {
    /// Empty if it goes on from the panel above.
    pub title: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub series: Vec<Series>,
    pub bands: Vec<Band>,
}

pub struct Series {
    /// One without a name is a target: it is dashed, and stays out of the legend.
    pub name: Option<String>,
    /// Series with the same number have the same colour.
    pub colour: usize,
    pub points: Vec<(f64, f64)>,
}

/// A shaded and named stretch of the x axis.
#[derive(Clone)]
pub struct Band {
    pub name: String,
    pub from: f64,
    pub to: f64,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn svg(panels: &[&Panel]) -> anyhow::Result<String> {
    let mut text = String::new();
    {
        let size = (
            WIDTH,
            panels
                .iter()
                .map(|panel| panel.title_height() + PLOT_HEIGHT)
                .sum(),
        );
        let page = SVGBackend::with_string(&mut text, size).into_drawing_area();
        page.fill(&WHITE)?;
        let mut rest = page.clone();
        for panel in panels {
            let (title, below) = rest.split_vertically(panel.title_height());
            let (plot, below) = below.split_vertically(PLOT_HEIGHT);
            panel.draw_title(&title)?;
            panel.draw_legend(&plot)?;
            panel.draw_plot(&plot)?;
            rest = below;
        }
        page.present()?;
    }
    Ok(text)
}

fn style(size: u32, colour: &'static RGBColor, anchor: HPos) -> TextStyle<'static> {
    let style = (FONT, size).into_font().color(colour);
    style.pos(Pos::new(anchor, VPos::Center))
}

impl Series {
    fn stroke(&self, width: u32) -> ShapeStyle {
        PALETTE[self.colour % PALETTE.len()].stroke_width(width)
    }
}

impl Panel {
    fn title_height(&self) -> u32 {
        if self.title.is_empty() {
            0
        } else {
            TITLE_HEIGHT
        }
    }

    fn draw_title(&self, area: &Area) -> anyhow::Result<()> {
        let style = (FONT, 19, FontStyle::Bold).into_font().color(&INK);
        Ok(area.draw_text(&printable(&self.title), &style, (MARGIN, 14))?)
    }

    fn draw_legend(&self, area: &Area) -> anyhow::Result<()> {
        let (mut x, y) = (MARGIN, 10);
        for series in &self.series {
            let Some(name) = &series.name else { continue };
            area.draw(&PathElement::new([(x, y), (x + 16, y)], series.stroke(4)))?;
            area.draw_text(&printable(name), &style(15, &INK, HPos::Left), (x + 22, y))?;
            x += 42 + LEGEND_CHARACTER_WIDTH * name.chars().count() as i32;
        }
        Ok(())
    }

    fn draw_plot(&self, area: &Area) -> anyhow::Result<()> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let right = points().map(|point| point.0).fold(1e-3, f64::max);
        let left = points().map(|point| point.0).fold(right - 1e-3, f64::min);
        // The room above the highest point is for the names of the bands.
        let top = 1.18 * points().map(|point| point.1).fold(1e-3, f64::max);
        let mut chart = ChartBuilder::on(area)
            .margin(MARGIN)
            .margin_top(26)
            .margin_bottom(6)
            .x_label_area_size(38)
            .y_label_area_size(64)
            .build_cartesian_2d(left..right, 0.0..top)?;
        let shade =
            |band: &Band| Rectangle::new([(band.from, 0.0), (band.to, top)], SHADE.filled());
        chart.draw_series(self.bands.iter().map(shade))?;
        let tick = |value: &f64| ((value * 1e6).round() / 1e6).to_string();
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GRID)
            .y_labels(6)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .label_style((FONT, 14).into_font().color(&FAINT_INK))
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .draw()?;
        chart.draw_series(self.bands.iter().map(|band| {
            let place = ((band.from + band.to) / 2.0, 0.94 * top);
            Text::new(printable(&band.name), place, style(14, &INK, HPos::Center))
        }))?;
        for series in &self.series {
            let points = series.points.iter().copied();
            match series.name {
                Some(_) => chart.draw_series(LineSeries::new(points, series.stroke(2)))?,
                None => chart.draw_series(DashedLineSeries::new(points, 5, 4, series.stroke(1)))?,
            };
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let name = "<script>&\u{1}".to_owned();
        let panel = Panel {
            title: name.clone(),
            series: vec![Series {
                name: Some(name.clone()),
                colour: 7,
                points: vec![(0.0, 0.0), (1.0, 0.0)],
            }],
            bands: vec![Band {
                name,
                from: 0.0,
                to: 1.0,
            }],
            ..Panel::default()
        };
        let text = svg(&[&panel]).unwrap();
        assert_eq!(text.matches(r"&lt;script&gt;&amp;\u{1}").count(), 3);
        assert!(!text.contains("<script"));
    }
}
