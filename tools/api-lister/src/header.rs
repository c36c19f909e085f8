//! The macros, types and prototypes of a C header.

use std::collections::BTreeSet;

/// One a line, without comments.
pub(crate) fn list(header: &str) -> String {
    let code = without_comments(&header.replace("\\\n", ""));
    let (directives, declarations): (Vec<_>, Vec<_>) = code
        .lines()
        .filter(|line| !matches!(*line, "extern \"C\" {" | "}"))
        .partition(|line| line.starts_with('#'));
    let declarations = declarations.join(" ");
    let lines: BTreeSet<_> = directives
        .into_iter()
        // The include guard has no value.
        .filter(|line| line.starts_with("#define ") && line.split_whitespace().count() > 2)
        .chain(declarations.split_inclusive(';').filter(|text| text.ends_with(';')))
        .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ") + "\n")
        .collect();
    lines.into_iter().collect()
}

fn without_comments(mut text: &str) -> String {
    let mut code = String::new();
    while let Some((before, comment)) = text.split_once("/*") {
        code += before;
        text = comment.split_once("*/").map_or("", |(_, after)| after);
    }
    code + text
}

#[test]
fn a_header_is_listed_without_its_comments_and_layout() {
    let header = "/* a; b */\n#define GUARD\nextern \"C\" {\n#define AE_OK  0 /* fine */\n\
                  #define g(a) \\\n    f(a, 1)\nint f(int a,\n      int b);\n}\n#endif\n";
    assert_eq!(list(header), "#define AE_OK 0\n#define g(a) f(a, 1)\nint f(int a, int b);\n");
}
