//! The results as bars that start at each one's target.

use std::fmt::Write;

use crate::table::Row;

pub(crate) fn svg(rows: &[Row]) -> String {
    let bottom = TOP + rows.len() * LINE;
    let mut out = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{}' font-family='sans-serif' \
         font-size='13' fill='#222'>\n<rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='12' y='22' font-size='15' font-weight='bold'>Each result against its target \
         (logarithmic; further right is better)</text>\n",
        bottom + 12
    );
    for (margin, label) in
        [(0.5, "2× worse"), (1.0, "target"), (2.0, "2× better"), (4.0, "4×"), (8.0, "8×")]
    {
        let (x, colour) = (x_of(margin), if margin == 1.0 { "#222" } else { "#ddd" });
        let _ = writeln!(
            out,
            "<path d='M{x:.0} {TOP}V{bottom}' stroke='{colour}'/>\
             <text x='{x:.0}' y='{}' text-anchor='middle' fill='#555'>{label}</text>",
            TOP - 8
        );
    }
    for (index, row) in rows.iter().enumerate() {
        let (start, end, y) = (x_of(1.0), x_of(row.margin()), TOP + index * LINE);
        let colour = if row.margin() >= 1.0 { "#1f77b4" } else { "#d95f02" };
        let _ = writeln!(
            out,
            "<rect x='{:.0}' y='{}' width='{:.0}' height='14' fill='{colour}'/>\
             <text x='12' y='{baseline}'>{}</text>\
             <text x='{:.0}' y='{baseline}'>{} <tspan fill='#555'>({})</tspan></text>",
            start.min(end),
            y + 5,
            (end - start).abs().max(1.0),
            row.measure.replace('&', "&amp;").replace('<', "&lt;"),
            start.max(end) + 6.0,
            row.measured(),
            row.wanted(),
            baseline = y + 17,
        );
    }
    out + "</svg>\n"
}

/// Panels side by side. Each has a title, and the values of direct eventing and of gossip for each of `sizes`.
pub(crate) fn comparison(sizes: &[usize], panels: &[(&str, Vec<[f64; 2]>)]) -> String {
    let mut out = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='300' font-family='sans-serif' font-size='12' \
         fill='#222'>\n<rect width='100%' height='100%' fill='#fff'/>\n"
    );
    for (index, (title, values)) in panels.iter().enumerate() {
        let (left, top) =
            (20.0 + 330.0 * index as f64, values.iter().flatten().copied().fold(0.0, f64::max));
        let x = |size: usize| left + 230.0 * size as f64 / sizes[sizes.len() - 1] as f64;
        let y = |value: f64| 250.0 - 190.0 * value / top;
        let _ = writeln!(
            out,
            "<text x='{left}' y='24' font-size='13' font-weight='bold'>{title}</text><path d='M{left} 50V250h235' stroke='#999' \
             fill='none'/><text x='{}' y='286' text-anchor='middle' fill='#555'>receivers</text>",
            left + 115.0
        );
        for &size in sizes {
            let _ = writeln!(
                out,
                "<text x='{:.0}' y='267' text-anchor='middle' fill='#555'>{size}</text>",
                x(size)
            );
        }
        for (line, (name, colour)) in
            [("direct", "#d95f02"), ("gossip", "#1f77b4")].into_iter().enumerate()
        {
            let points = sizes
                .iter()
                .zip(values)
                .map(|(&size, pair)| format!("{:.0},{:.0} ", x(size), y(pair[line])));
            let last = values[values.len() - 1][line];
            let _ = writeln!(
                out,
                "<polyline points='{}' stroke='{colour}' stroke-width='2' fill='none'/>\
                 <text x='{}' y='{:.0}' fill='{colour}'>{name} {last:.1}</text>",
                String::from_iter(points),
                left + 236.0,
                y(last) + 4.0
            );
        }
    }
    out + "</svg>\n"
}

fn x_of(margin: f64) -> f64 {
    600.0 + 75.0 * margin.clamp(0.4, 10.0).log2()
}

const WIDTH: usize = 1000;
const TOP: usize = 60;
const LINE: usize = 24;
