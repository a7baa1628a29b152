//! Draws the headline scenarios of a results file as an SVG bar chart.

use crate::Result;
use crate::report::figure;
use crate::results::{self, Median};
use crate::runner::distinct;
use crate::scenario::CPU;
use crate::server::Product;
use std::fs;
use std::path::Path;

// In pixels.
const WIDTH: usize = 720;
const MARGIN: usize = 16;
const ROW: usize = 16;
const BARS_LEFT: usize = 230;
const LONGEST_BAR: f64 = 420.0;

const TITLE: &str = "Server CPU nanoseconds per operation: shorter is better";

/// Writes the chart beside the results, under the same name.
pub fn draw(results: &Path) -> Result<()> {
    let text = fs::read_to_string(results);
    let text = text.map_err(|error| format!("{}: {error}", results.display()))?;
    let medians = results::headlines(&text, CPU.name)?;
    if medians.is_empty() {
        return Err(format!("{} has no headline scenario", results.display()).into());
    }
    Ok(fs::write(results.with_extension("svg"), svg(&medians))?)
}

fn svg(medians: &[Median]) -> String {
    let mut body = label(
        MARGIN,
        MARGIN,
        r#"font-size="15" font-weight="bold""#,
        TITLE,
    );
    body += &label(
        MARGIN,
        MARGIN + ROW + 2,
        "",
        "Each group has its own scale.",
    );
    let mut top = MARGIN + 3 * ROW;
    for scenario in distinct(medians.iter().map(|median| median.scenario)) {
        let bars = || medians.iter().filter(|median| median.scenario == scenario);
        let longest = bars().map(|bar| bar.value).fold(0.0, f64::max);
        body += &label(MARGIN, top, r#"font-weight="bold""#, scenario);
        for bar in bars() {
            let length = (LONGEST_BAR * bar.value / longest) as usize;
            let ours = bar.server == Product::Slotwise.name();
            let colour = if ours { "#0969da" } else { "#afb8c1" };
            body += &label(BARS_LEFT - 6, top, r#"text-anchor="end""#, bar.server);
            body += &format!(
                "<rect x=\"{BARS_LEFT}\" y=\"{top}\" width=\"{length}\" height=\"{}\" \
                 fill=\"{colour}\"/>\n",
                ROW - 2
            );
            body += &label(BARS_LEFT + length + 6, top, "", &figure(bar.value));
            top += ROW;
        }
        top += ROW;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{top}\" \
         font-family=\"sans-serif\" font-size=\"12\">\n<title>{TITLE}</title>\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    )
}

fn label(left: usize, top: usize, style: &str, text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;");
    let baseline = top + ROW - 5;
    format!("<text x=\"{left}\" y=\"{baseline}\" {style}>{text}</text>\n")
}
