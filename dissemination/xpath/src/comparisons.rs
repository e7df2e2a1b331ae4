//! In XPath, `v > 30` is true if any `v` is. The evaluator looks only at the first, for every comparison
//! but `=`. So those become `boolean(v/self::node()[. > 30])`, wherever the other side means the same in there.

enum Token<'a> {
    Literal(&'a str),
    Name(&'a str),
    /// What joins the steps of a path.
    Joint(&'a str),
    Arithmetic(&'a str),
    Comparison(&'a str),
    /// `and`, `or` or a comma.
    Separator(&'a str),
    /// With its opening bracket.
    Group(char, Vec<Token<'a>>),
}

/// `expression` in a form that is good only for checking its syntax. The evaluator takes `and (` for a call.
pub(crate) fn for_checking(expression: &str) -> String {
    let guard = |piece: &str| {
        let before = piece.strip_suffix('(').map(str::trim_end);
        let word = before.and_then(|text| text.rsplit(|c: char| !c.is_alphabetic()).next());
        match word {
            Some("and" | "or" | "div" | "mod") => format!("{} string(", &piece[..piece.len() - 1]),
            _ => piece.to_owned(),
        }
    };
    expression.split_inclusive('(').map(guard).collect()
}

/// `expression`, which has been checked, in a form that the evaluator gets right.
pub(crate) fn rewrite(mut expression: &str) -> String {
    write(&read(&mut expression))
}

/// Reads up to the end, or past the bracket that closes this group.
fn read<'a>(rest: &mut &'a str) -> Vec<Token<'a>> {
    let mut tokens = Vec::new();
    while let Some(first) = {
        *rest = rest.trim_start();
        rest.chars().next()
    } {
        let follows_operand =
            matches!(tokens.last(), Some(Token::Literal(_) | Token::Name(_) | Token::Group(..)));
        let run = |is_part: fn(char) -> bool| rest.find(|c| !is_part(c)).unwrap_or(rest.len());
        let length = match first {
            '"' | '\'' => rest[1..].find(first).map_or(rest.len(), |at| at + 2),
            '0'..='9' | '.' => run(|c| c.is_ascii_digit() || c == '.'),
            '<' | '>' | '!' if rest[1..].starts_with('=') => 2,
            '/' | ':' if rest[1..].starts_with(first) => 2,
            _ if first.is_alphabetic() || first == '_' => {
                run(|c| c.is_alphanumeric() || "_-.".contains(c) || !c.is_ascii())
            }
            _ => first.len_utf8(),
        };
        let text;
        (text, *rest) = rest.split_at(length);
        tokens.push(match text {
            ")" | "]" => break,
            "(" | "[" => Token::Group(first, read(rest)),
            "," => Token::Separator(text),
            "and" | "or" if follows_operand => Token::Separator(text),
            "*" | "div" | "mod" if follows_operand => Token::Arithmetic(text),
            "+" | "-" => Token::Arithmetic(text),
            "=" | "!=" | "<" | "<=" | ">" | ">=" => Token::Comparison(text),
            "/" | "//" | "|" | "@" | ":" | "::" => Token::Joint(text),
            _ if "\"'".contains(first)
                || text.bytes().next().is_some_and(|byte| byte.is_ascii_digit()) =>
            {
                Token::Literal(text)
            }
            _ if first == '.' && text.ends_with(|c: char| c.is_ascii_digit()) => {
                Token::Literal(text)
            }
            _ => Token::Name(text),
        });
    }
    tokens
}

fn write(tokens: &[Token<'_>]) -> String {
    let mut out = String::new();
    for part in tokens.split_inclusive(|token| matches!(token, Token::Separator(_))) {
        let (part, separator) = part
            .split_at(part.len() - usize::from(matches!(part.last(), Some(Token::Separator(_)))));
        let sides = Vec::from_iter(part.split(|token| matches!(token, Token::Comparison(_))));
        let written = match (&sides[..], part.get(sides[0].len())) {
            (_, Some(Token::Comparison("="))) => plain(part),
            ([left, right], Some(Token::Comparison(sign)))
                if is_path(left) && is_constant(right) =>
            {
                any(left, &format!(". {sign} {}", plain(right)))
            }
            ([left, right], Some(Token::Comparison(sign)))
                if is_path(right) && is_constant(left) =>
            {
                any(right, &format!("{} {sign} .", plain(left)))
            }
            _ => plain(part),
        };
        let follows_word = out.ends_with(" and ") || out.ends_with(" or ");
        out += &if follows_word && written.starts_with('(') {
            format!("boolean({written})")
        } else {
            written
        };
        out += &plain(separator);
    }
    out
}

/// Whether `test` holds for any node of `path`.
fn any(path: &[Token<'_>], test: &str) -> String {
    if let [Token::Group('(', inner)] = path {
        return any(inner, test);
    }
    let branches = path.split(|token| matches!(token, Token::Joint("|")));
    let branches = branches
        .map(|branch| format!("{}/self::node()[{test}]", plain(branch).trim_end_matches('/')));
    format!("boolean({})", Vec::from_iter(branches).join("|"))
}

fn plain(tokens: &[Token<'_>]) -> String {
    let text = |token: &Token<'_>| match token {
        Token::Literal(text) | Token::Name(text) | Token::Joint(text) => (*text).to_owned(),
        Token::Arithmetic(text) | Token::Comparison(text) | Token::Separator(text) => {
            format!(" {text} ")
        }
        Token::Group('(', inner) => format!("({})", write(inner)),
        Token::Group(_, inner) => format!("[{}]", write(inner)),
    };
    let mut out = String::new();
    for token in tokens {
        if matches!(token, Token::Group('(', _))
            && (out.ends_with(" div ") || out.ends_with(" mod "))
        {
            out += "number";
        }
        out += &text(token);
    }
    out
}

fn is_path(tokens: &[Token<'_>]) -> bool {
    match tokens {
        [] | [Token::Literal(_)] => false,
        [Token::Group('(', inner)] => is_path(inner),
        [Token::Name(name), Token::Group('(', _)] => matches!(*name, "text" | "node"),
        _ => tokens
            .iter()
            .all(|token| matches!(token, Token::Name(_) | Token::Joint(_) | Token::Group(..))),
    }
}

/// Whether it is a number or a string that does not depend on where it stands.
fn is_constant(tokens: &[Token<'_>]) -> bool {
    let mut operands = tokens.split(|token| matches!(token, Token::Arithmetic(_)));
    operands.all(|operand| match operand {
        [] | [Token::Literal(_)] => true,
        [Token::Group('(', inner)] => is_constant(inner),
        [Token::Joint("/" | "//"), ..] => {
            !operand.iter().any(|token| matches!(token, Token::Joint("|"))) && is_path(operand)
        }
        _ => false,
    })
}
