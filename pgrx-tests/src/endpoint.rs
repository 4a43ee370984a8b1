//! A stand-in for an OpenAI-compatible endpoint, on loopback. A test says how it replies.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

#[derive(Clone, Debug)]
pub struct Request {
    /// With the query string.
    pub path: String,
    /// By their names in lower case.
    pub headers: HashMap<String, String>,
    pub body: Value,
    pub arrived: Instant,
    /// How many requests came before it, how many of those had its inputs, and how many are open.
    pub number: usize,
    pub repeats: usize,
    pub others_open: usize,
}

impl Request {
    pub fn inputs(&self) -> Vec<&str> {
        match self.body["input"].as_array() {
            Some(inputs) => inputs.iter().filter_map(Value::as_str).collect(),
            None => Vec::from_iter(self.body["messages"][1]["content"].as_str()),
        }
    }

    pub fn input(&self) -> &str {
        self.inputs().first().copied().unwrap_or_default()
    }

    pub fn instructions(&self) -> &str {
        self.body["messages"][0]["content"].as_str().unwrap_or_default()
    }

    /// A text matches if it has the word "prize". Among choices, it gets the first that it has, or
    /// else the last. Its embedding is whether it matches, and its length.
    pub fn usual_reply(&self) -> Reply {
        let matches = |text: &str| text.contains("prize");
        if self.path.contains("/embeddings") {
            let item = |(index, text): (usize, &&str)| json!({"index": index, "embedding": [u8::from(matches(text)), text.len()]});
            let data = Vec::from_iter(self.inputs().iter().enumerate().rev().map(item));
            return Reply::json(
                200,
                json!({"usage": {"prompt_tokens": 5 * data.len()}, "data": data}),
            );
        }
        if let Some((_, choices)) = self.instructions().split_once("nothing else:\n") {
            let found = choices.lines().find(|choice| self.input().contains(choice));
            return Reply::saying(found.or(choices.lines().last()).unwrap_or_default());
        }
        match (self.body["logprobs"] == true, matches(self.input())) {
            (true, is_match) => Reply::scoring(if is_match { 0.9 } else { 0.2 }),
            (false, is_match) => Reply::saying(if is_match { "Yes." } else { "No." }),
        }
    }
}

#[derive(Clone, Default)]
pub struct Reply {
    /// Zero closes the connection instead.
    status: u16,
    headers: String,
    body: String,
    delay: Duration,
}

impl Reply {
    pub fn text(status: u16, body: &str) -> Self {
        Self { status, body: body.to_owned(), ..Self::default() }
    }

    pub fn json(status: u16, body: Value) -> Self {
        Self::text(status, &body.to_string())
    }

    pub fn error(status: u16, code: &str, message: &str) -> Self {
        Self::json(status, json!({"error": {"message": message, "code": code, "param": null}}))
    }

    /// A completion, which takes 20 tokens in and 2 out.
    pub fn choice(choice: Value) -> Self {
        let usage = json!({"prompt_tokens": 20, "completion_tokens": 2});
        Self::json(200, json!({"choices": [choice], "usage": usage}))
    }

    pub fn saying(content: impl Into<Value>) -> Self {
        Self::choice(json!({"message": {"content": content.into()}, "finish_reason": "stop"}))
    }

    pub fn scoring(yes: f64) -> Self {
        let both = [("Yes", yes), ("No", 1.0 - yes)]
            .map(|(word, chance)| json!({"token": word, "logprob": chance.ln().max(-9999.0)}));
        let mut token = both[usize::from(yes < 0.5)].clone();
        token["top_logprobs"] = json!(both);
        Self::choice(
            json!({"message": {"content": token["token"]}, "logprobs": {"content": [token]}}),
        )
    }

    pub fn dropped() -> Self {
        Self::default()
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self { headers: format!("{}{name}: {value}\r\n", self.headers), ..self }
    }

    pub fn after_ms(self, milliseconds: u64) -> Self {
        Self { delay: Duration::from_millis(milliseconds), ..self }
    }
}

#[derive(Default)]
struct Traffic {
    requests: Vec<Request>,
    repeats: HashMap<String, usize>,
    open: usize,
}

#[derive(Clone)]
pub struct Endpoint {
    pub port: u16,
    reply: Arc<dyn Fn(&Request) -> Reply + Send + Sync>,
    traffic: Arc<Mutex<Traffic>>,
}

impl Endpoint {
    /// One that gives the [usual reply](Request::usual_reply).
    pub fn usual(latency_ms: u64) -> Self {
        Self::start(move |request| request.usual_reply().after_ms(latency_ms))
    }

    pub fn start(reply: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::behind(Some, reply)
    }

    /// One whose connections go through a layer, such as TLS.
    pub fn behind<S: Read + Write>(
        layer: impl Fn(TcpStream) -> Option<S> + Clone + Send + 'static,
        reply: impl Fn(&Request) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("loopback has a free port");
        let port = listener.local_addr().expect("it is bound").port();
        let endpoint = Self { port, reply: Arc::new(reply), traffic: Arc::default() };
        let server = endpoint.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (server, layer) = (server.clone(), layer.clone());
                stream.set_nodelay(true).ok();
                std::thread::spawn(move || layer(stream).map(|stream| server.serve(stream)));
            }
        });
        endpoint
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/v1", self.port)
    }

    /// SQL that makes a model of it. Any `options` start with a comma.
    pub fn server(&self, name: &str, options: &str) -> String {
        let url = self.url();
        format!(
            "CREATE SERVER {name} FOREIGN DATA WRAPPER approx_model OPTIONS (url '{url}', model '{name}' {options});"
        )
    }

    pub fn requests(&self) -> Vec<Request> {
        self.traffic().requests.clone()
    }

    pub fn count(&self) -> usize {
        self.traffic().requests.len()
    }

    pub fn most_at_once(&self) -> usize {
        self.traffic().requests.iter().map(|request| request.others_open + 1).max().unwrap_or(0)
    }

    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().expect("no thread panics with the lock")
    }

    fn serve(&self, stream: impl Read + Write) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let request = self.receive(&mut stream)?;
            let Reply { status, headers, body, delay } = (self.reply)(&request);
            std::thread::sleep(delay);
            self.traffic().open -= 1;
            if status == 0 {
                return Ok(());
            }
            let reply = format!(
                "HTTP/1.1 {status} Mock\r\n{headers}Content-Length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.get_mut().write_all(reply.as_bytes())?;
        }
    }

    fn receive(&self, stream: &mut impl BufRead) -> io::Result<Request> {
        let mut head = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = head.next().ok_or(io::ErrorKind::UnexpectedEof)?;
        let header = |line: String| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
        };
        let headers: HashMap<_, _> = head.filter_map(header).collect();
        let mut body =
            vec![0; headers.get("content-length").and_then(|own| own.parse().ok()).unwrap_or(0)];
        stream.read_exact(&mut body)?;
        let body = serde_json::from_slice(&body)?;
        let mut traffic = self.traffic();
        let mut request = Request {
            path: first.split(' ').nth(1).unwrap_or_default().to_owned(),
            headers,
            body,
            arrived: Instant::now(),
            number: traffic.requests.len(),
            repeats: 0,
            others_open: traffic.open,
        };
        let seen = traffic.repeats.entry(request.inputs().join("\n")).or_default();
        request.repeats = std::mem::replace(seen, *seen + 1);
        traffic.open += 1;
        traffic.requests.push(request.clone());
        Ok(request)
    }
}
