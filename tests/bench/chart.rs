//! The tables of the manual as a bar chart, in SVG.

use std::fmt::Write;

const ROW_HEIGHT: usize = 20;
const LABEL_WIDTH: f64 = 430.0;
/// The scale is logarithmic, from a half to this. A longer bar is cut short.
const LONGEST: f64 = 8.0;
const DOUBLING_WIDTH: f64 = 90.0;

/// Each bar is how many times better Regent is than the better peer.
pub fn draw(markdown: &str) -> String {
    let bars = advantages(markdown);
    let x = |advantage: f64| {
        LABEL_WIDTH + DOUBLING_WIDTH * (advantage.clamp(0.5, LONGEST).log2() + 1.0)
    };
    let (width, height, parity) = (x(LONGEST) + 60.0, (bars.len() + 2) * ROW_HEIGHT, x(1.0));
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{parity}' y='16' font-weight='bold'>Times better than the better peer</text>\n"
    );
    for (index, (label, advantage)) in bars.iter().enumerate() {
        let (top, end) = ((index + 1) * ROW_HEIGHT + 6, x(*advantage));
        let (left, length, base) = (end.min(parity), (end - parity).abs().max(1.0), top + 12);
        let colour = if *advantage >= 1.0 { "#2b7bba" } else { "#d1495b" };
        let label = label.replace('`', "");
        let figure = if *advantage > LONGEST {
            format!("over {LONGEST}")
        } else {
            format!("{advantage:.2}")
        };
        writeln!(
            svg,
            "<text x='{:.0}' y='{base}' text-anchor='end'>{label}</text>\
             <rect x='{left:.0}' y='{top}' width='{length:.0}' height='15' fill='{colour}'/>\
             <text x='{:.0}' y='{base}'>{figure}×</text>",
            LABEL_WIDTH + 50.0,
            left + length + 5.0,
        )
        .expect("a String takes any write");
    }
    svg + "</svg>\n"
}

/// From the tables that have a ratio to both peers.
fn advantages(markdown: &str) -> Vec<(&str, f64)> {
    let (mut bars, mut measure) = (Vec::new(), None);
    for line in markdown.lines() {
        match line.split('|').map(str::trim).collect::<Vec<_>>()[..] {
            [_, title, "Regent", "Redict", "Valkey", "Ratio", ..] => measure = Some(title),
            [_, case, _, _, _, ratio, ..] => {
                let ratio = ratio.strip_suffix('×').and_then(|ratio| ratio.parse::<f64>().ok());
                let Some((measure, ratio)) = measure.zip(ratio) else { continue };
                let is_more_better =
                    measure.starts_with("Thousands") || measure.starts_with("Percent");
                bars.push((case, if is_more_better { ratio } else { 1.0 / ratio }));
            }
            _ => measure = None,
        }
    }
    bars
}
