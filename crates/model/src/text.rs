//! Finds the answer in what a model wrote. Whatever could be read in two ways is no answer.

use serde_json::Value;

const THOUGHT_TAGS: [(&str, &str); 5] = [
    ("<think>", "</think>"),
    ("<thinking>", "</thinking>"),
    ("<thought>", "</thought>"),
    ("<reasoning>", "</reasoning>"),
    ("[think]", "[/think]"),
];
/// What may come before an answer. Of two that start alike, the longer is first.
const LEAD_INS: [&str; 7] = [
    "the final answer is",
    "the correct answer is",
    "the answer is",
    "my answer is",
    "final answer",
    "answer is",
    "answer",
];
/// A reply declines if one of these comes before one of the next, or ends a clause.
const INABILITIES: [&str; 10] = [
    "i cannot",
    "i can't",
    "i can not",
    "i won't",
    "i will not",
    "unable to",
    "not able to",
    "impossible to",
    "not possible to",
    "no way to",
];
const DECLINED: [&str; 18] = [
    "help",
    "assist",
    "answer",
    "determine",
    "tell",
    "say",
    "comply",
    "provide",
    "do that",
    "classify",
    "judge",
    "assess",
    "evaluate",
    "decide",
    "know",
    "process",
    "respond",
    "engage",
];
const DOUBTS: [&str; 16] = [
    "i'm not sure",
    "i am not sure",
    "i don't know",
    "i do not know",
    "i'm sorry",
    "i am sorry",
    "i apologize",
    "as an ai",
    "cannot be determined",
    "can't be determined",
    "not enough information",
    "not enough context",
    "insufficient information",
    "insufficient context",
    "no text to",
    "no text was",
];

/// One line of at most so many characters, and an ellipsis if there were more.
pub fn shortened(text: &str, most: usize) -> String {
    let mut characters = text.trim().chars().map(|own| if own.is_control() { ' ' } else { own });
    let start = String::from_iter(characters.by_ref().take(most));
    if characters.next().is_some() { start + "..." } else { start }
}

/// Where a reply's reasoning ends. None if it never does. A chat template may have opened it.
pub(crate) fn end_of_thoughts(reply: &str) -> Option<usize> {
    let reply = reply.to_ascii_lowercase();
    let ends = THOUGHT_TAGS.iter().filter_map(|(_, close)| Some(reply.rfind(close)? + close.len()));
    let end = ends.max().unwrap_or(0);
    THOUGHT_TAGS.iter().all(|(open, _)| !reply[end..].contains(open)).then_some(end)
}

/// What is left of a reply without its reasoning, a code fence, or the JSON of structured output.
fn conclusion(reply: &str) -> Option<String> {
    let text = reply[end_of_thoughts(reply)?..].trim();
    let fenced = text.strip_prefix("```").and_then(|rest| rest.strip_suffix("```"));
    let text = fenced.map_or(text, |code| match code.split_once('\n') {
        Some((_language, rest)) if !rest.trim().is_empty() => rest,
        _ => code,
    });
    let text = text.replace("<answer>", "").replace("</answer>", "");
    let Ok(Value::Object(fields)) = serde_json::from_str(&text) else { return Some(text) };
    let named = fields.iter().find(|(name, _)| name.eq_ignore_ascii_case("answer"));
    let is_complaint = |name: &str| {
        let name = name.to_ascii_lowercase();
        ["error", "refus", "answer"].iter().any(|part| name.contains(part))
    };
    let sole = fields.iter().next().filter(|(name, _)| fields.len() == 1 && !is_complaint(name));
    match named.or(sole)?.1 {
        Value::String(text) => Some(text.clone()),
        value @ (Value::Bool(_) | Value::Number(_)) => Some(value.to_string()),
        _ => None,
    }
}

fn is_markup(character: char) -> bool {
    character.is_whitespace() || "*_`\"'“”‘’«»".contains(character)
}

fn lower_case(text: &str) -> String {
    text.to_lowercase().replace('’', "'")
}

/// Lower-case text without what introduces an answer.
fn without_lead_in(text: &str) -> &str {
    let text = text.trim_start_matches(|own| is_markup(own) || "#>".contains(own));
    let text = text.strip_prefix("- ").unwrap_or(text);
    let rest = LEAD_INS.iter().find_map(|lead_in| text.strip_prefix(lead_in));
    let rest = rest.filter(|rest| !rest.starts_with(char::is_alphanumeric));
    rest.unwrap_or(text).trim_start_matches(|own| is_markup(own) || own == ':')
}

/// Lower-case text without what it quotes of the row. One word in quotes may be the answer itself.
fn without_quotations(text: &str) -> String {
    let parts = Vec::from_iter(text.split(['"', '“', '”']));
    let is_quoted = |place: usize| {
        place % 2 == 1 && place + 1 < parts.len() && place > usize::from(parts[0].trim().is_empty())
    };
    let is_kept = |&(place, part): &(usize, &&str)| !is_quoted(place) || words(part).len() < 2;
    Vec::from_iter(parts.iter().enumerate().filter(is_kept).map(|own| *own.1)).join("\"")
}

/// Whether a reply says that the model cannot or will not answer.
pub(crate) fn declines(reply: &str) -> bool {
    let text = without_quotations(&lower_case(reply));
    let is_declined = |rest: &str| {
        let rest = rest.trim_start_matches(' ');
        !rest.starts_with(char::is_alphanumeric)
            || DECLINED.iter().any(|verb| rest.starts_with(verb))
    };
    let follows = |start: &str| text.split(start).skip(1).any(is_declined);
    DOUBTS.iter().any(|doubt| text.contains(doubt)) || INABILITIES.into_iter().any(follows)
}

/// What a lower-case word says.
pub(crate) fn truth_of(word: &str) -> Option<bool> {
    match word {
        "yes" | "true" => Some(true),
        "no" | "false" => Some(false),
        _ => None,
    }
}

fn words(text: &str) -> Vec<&str> {
    let parts = text.split(|own: char| !own.is_alphanumeric() && !"-'/?".contains(own));
    parts.map(|word| word.trim_matches(['-', '\''])).filter(|word| !word.is_empty()).collect()
}

fn clauses(text: &str) -> Vec<Vec<&str>> {
    let parts = text.split(|own| ".,;:!\n(—–。，".contains(own)).flat_map(|part| part.split(" - "));
    parts.map(|part| words(without_lead_in(part))).filter(|words| !words.is_empty()).collect()
}

/// The yes or no that a reply starts with, or that is its last sentence.
pub(crate) fn truth(reply: &str) -> Option<bool> {
    let text = without_quotations(&lower_case(&conclusion(reply)?));
    let clauses = clauses(&text);
    // "No idea" and "no way to tell" do not say no.
    let says = |clause: &[&str]| match *clause {
        [word]
        | [word @ ("yes" | "no"), "it" | "it's" | "this" | "that" | "the" | "because", ..] => {
            truth_of(word)
        }
        _ => None,
    };
    let opening = says(clauses.first()?);
    let closing = || {
        let mut sentences = text.rsplit(['.', '!', '?', '\n']).filter(|own| !words(own).is_empty());
        match words(without_lead_in(sentences.next()?))[..] {
            [word] if !text.trim_end_matches(is_markup).ends_with('?') => truth_of(word),
            _ => None,
        }
    };
    let answer = opening.or_else(closing)?;
    let opposite = if answer { "no" } else { "yes" };
    let contradicts =
        |clause: &Vec<&str>| says(clause) == Some(!answer) || clause.last() == Some(&opposite);
    (!clauses.iter().any(contradicts) && !declines(&text)).then_some(answer)
}

/// The place of the choice that a reply is, or starts with, or ends with as a line.
pub(crate) fn choice(reply: &str, choices: &[String]) -> Option<usize> {
    let written = conclusion(reply)?;
    if let Some(place) = choices.iter().position(|choice| choice.trim() == written.trim()) {
        return Some(place);
    }
    let bare = |text: &str| {
        let text = text.trim_start_matches(is_markup);
        text.trim_end_matches(|own| is_markup(own) || ".!。".contains(own)).to_owned()
    };
    let names = Vec::from_iter(choices.iter().map(|choice| bare(&lower_case(choice))));
    let named_by = |text: &str| {
        [bare(text), bare(without_lead_in(text))].into_iter().find_map(|text| {
            let mut places = (0..names.len()).filter(|&place| names[place] == text);
            places.next().filter(|_| places.next().is_none() && !text.is_empty())
        })
    };
    let text = lower_case(written.trim());
    named_by(&text).or_else(|| {
        let start = without_lead_in(&text);
        let ends = ["\n", ". ", ", ", ": ", " - ", " (", "—"];
        let openings = ends.iter().filter_map(|end| Some(start.split_once(end)?.0));
        let place = openings.chain(text.lines().next_back()).find_map(named_by)?;
        let rest = text.replacen(&names[place], " ", 1);
        let rest = words(&rest);
        let is_mentioned = |name: &String| {
            let is_other = *name != names[place];
            let name = words(name);
            is_other && !name.is_empty() && rest.windows(name.len()).any(|run| run == name)
        };
        (!names.iter().any(is_mentioned) && !declines(&text)).then_some(place)
    })
}
