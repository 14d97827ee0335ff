//! The ratios as bars on a logarithmic axis, with their spreads and targets.

use std::path::Path;

use freshet_workloads::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::contest::Outcome;

const ROW_HEIGHT: u32 = 24;
const LABELS_WIDTH: u32 = 520;
const WIN: RGBColor = RGBColor(0x2b, 0x7b, 0xba);
const LOSS: RGBColor = RGBColor(0xd9, 0x7b, 0x29);

pub fn draw(outcomes: &[Outcome], path: &Path) -> Result<()> {
    let rows = outcomes.iter().filter_map(|it| Some((it, &it.rival.as_ref()?.0, it.ratios()?)));
    let rows = Vec::from_iter(rows.rev());
    let (least, most) = rows.iter().fold((0.5_f64, 2.0_f64), |(least, most), (.., ratios)| {
        (least.min(ratios[0]), most.max(ratios[2]))
    });
    let area =
        SVGBackend::new(path, (1000, ROW_HEIGHT * rows.len() as u32 + 70)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .margin_left(LABELS_WIDTH)
        .x_label_area_size(45)
        .build_cartesian_2d((least / 1.5..most * 1.5).log_scale(), -0.5..rows.len() as f64 - 0.5)?;
    let font = ("sans-serif", 15).into_font();
    chart
        .configure_mesh()
        .disable_y_mesh()
        .disable_y_axis()
        .x_label_formatter(&|ratio| format!("{ratio}×"))
        .x_desc("Freshet's speed over the peer's. A triangle marks the target")
        .label_style(font.clone())
        .draw()?;
    let label = font.color(&BLACK).pos(Pos::new(HPos::Right, VPos::Center));
    let bars = chart.plotting_area();
    for (place, (outcome, rival, [low, ratio, high])) in rows.into_iter().enumerate() {
        let (y, colour) = (place as f64, if ratio >= 1.0 { WIN } else { LOSS });
        bars.draw(&Rectangle::new([(1.0, y - 0.3), (ratio, y + 0.3)], colour.filled()))?;
        bars.draw(&PathElement::new([(low, y), (high, y)], BLACK))?;
        if let Some(target) = outcome.contest.target {
            bars.draw(&TriangleMarker::new((target, y), 5, BLACK.filled()))?;
        }
        let peer = rival.name.split(',').next().unwrap_or_default();
        let at = (LABELS_WIDTH as i32 - 8, bars.map_coordinate(&(1.0, y)).1);
        area.draw_text(&format!("{}: {peer}", outcome.contest.name), &label, at)?;
    }
    Ok(area.present()?)
}
