//! Predicted against actual times.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::score::Outcome;

const COLOURS: [RGBColor; 3] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115)];

pub fn draw(path: &Path, sets: &[&str], outcomes: &[Outcome]) -> Result<()> {
    let times = || outcomes.iter().flat_map(|own| [own.actual, own.mean]);
    let (low, high) = (times().fold(f64::MAX, f64::min) / 1.5, times().fold(0.0, f64::max) * 1.5);
    let area = SVGBackend::new(path, (640, 620)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d((low..high).log_scale(), (low..high).log_scale())?;
    let label = |time: &f64| format!("{time}");
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&label)
        .y_label_formatter(&label)
        .x_desc("Actual time, ms")
        .y_desc("Predicted mean and 90% interval, ms")
        .draw()?;
    chart.draw_series([PathElement::new([(low, low), (high, high)], BLACK)])?;
    for (&set, colour) in sets.iter().zip(COLOURS) {
        let own = || outcomes.iter().filter(|own| own.set == set);
        chart.draw_series(own().map(|own| {
            PathElement::new(own.interval.map(|end| (own.actual, end)), colour.mix(0.25))
        }))?;
        let points = chart.draw_series(
            own().map(|own| Circle::new((own.actual, own.mean), 2, colour.filled())),
        )?;
        points.label(set).legend(move |place| Circle::new(place, 4, colour.filled()));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
