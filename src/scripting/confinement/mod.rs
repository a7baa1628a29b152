//! Proves from its text that a script touches only its declared keys, so that it needs only their
//! shards. A wrong "yes" would break atomicity, so whatever is not understood is a "no".
//!
//! The proof follows three things through a parse of the script: the `redis` table, its `call`
//! functions, and `KEYS`. They may be indexed, called or given a local name that is never assigned
//! again, and nothing else; and the globals that could reach them another way may not be named. So
//! every command is called in plain sight, and `KEYS[x]` is a declared key or nil, which no command
//! accepts. It remains to see that each command is a literal with such a value wherever it has a key.

mod lexer;

use lexer::{Token, next_token};

/// Where a command has its keys, counting its name as 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPositions {
    None,
    /// From `first` to `last`, or to the end, in steps.
    Range {
        first: usize,
        last: Option<usize>,
        step: usize,
    },
}

/// Where the named command has its keys, or `None` if it can touch keys that this does not tell.
pub type KeyLookup<'a> = &'a dyn Fn(&[u8]) -> Option<KeyPositions>;

/// Lua's own limit on nested blocks and expressions.
const MAX_DEPTH: usize = 200;

/// `code` must compile.
pub fn stays_within_declared_keys(code: &[u8], keys_of: KeyLookup) -> bool {
    let mut prover = Prover {
        rest: code,
        token: Token::End,
        locals: Vec::new(),
        depth: 0,
        keys_of,
    };
    prover.advance().and_then(|_| prover.block()).is_some() && prover.token == Token::End
}

/// What is known of an expression.
#[derive(Clone, Copy, PartialEq)]
enum Value<'a> {
    Redis,
    /// `redis.call` or `redis.pcall`.
    Call,
    Keys,
    /// A declared key, or nil.
    Key,
    /// `unpack(KEYS)`: any number of `Key`s.
    AllKeys,
    Unpack,
    /// `pairs` or `ipairs`.
    Pairs,
    /// `pairs(KEYS)`, whose results include `KEYS` itself.
    KeyIterator,
    Text(&'a [u8]),
    /// Any number of unknown values.
    Several,
    Unknown,
}

impl Value<'_> {
    /// Lets a value go where the proof does not follow it.
    fn release(self) -> Proof {
        let is_followed = matches!(
            self,
            Self::Redis | Self::Call | Self::Keys | Self::KeyIterator
        );
        (!is_followed).then_some(())
    }

    /// The value where only one is wanted.
    fn single(self) -> Proof<Self> {
        match self {
            Self::KeyIterator => None,
            Self::AllKeys => Some(Self::Key),
            Self::Several => Some(Self::Unknown),
            other => Some(other),
        }
    }
}

/// `None` gives up.
type Proof<T = ()> = Option<T>;

struct Prover<'a> {
    rest: &'a [u8],
    token: Token<'a>,
    locals: Vec<(&'a [u8], Value<'a>)>,
    depth: usize,
    keys_of: KeyLookup<'a>,
}

impl<'a> Prover<'a> {
    fn advance(&mut self) -> Proof<Token<'a>> {
        Some(std::mem::replace(
            &mut self.token,
            next_token(&mut self.rest)?,
        ))
    }

    fn at(&self, marks: &str) -> bool {
        let is = |mark: &str| self.token == Token::Mark(mark.as_bytes());
        marks.split(' ').any(is)
    }

    /// Moves past one of the space-separated `marks`, if it is next.
    fn accept(&mut self, marks: &str) -> Proof<bool> {
        let found = self.at(marks);
        if found {
            self.advance()?;
        }
        Some(found)
    }

    fn expect(&mut self, marks: &str) -> Proof {
        self.accept(marks)?.then_some(())
    }

    fn name(&mut self) -> Proof<&'a [u8]> {
        match self.advance()? {
            Token::Name(name) => Some(name),
            _ => None,
        }
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Proof<T>) -> Proof<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.accept(",")? {
            items.push(item(self)?);
        }
        Some(items)
    }

    /// Runs `body` one level deeper, and forgets the locals that it declares.
    fn nested<T>(&mut self, body: impl FnOnce(&mut Self) -> Proof<T>) -> Proof<T> {
        let outer = self.locals.len();
        self.depth += 1;
        let result = (self.depth <= MAX_DEPTH).then(|| body(self))?;
        self.depth -= 1;
        self.locals.truncate(outer);
        result
    }

    fn declare(&mut self, name: &'a [u8]) {
        self.locals.push((name, Value::Unknown));
    }

    fn variable(&self, name: &[u8]) -> Proof<Value<'a>> {
        if let Some(&(_, value)) = self.locals.iter().rfind(|(local, _)| *local == name) {
            return Some(value);
        }
        match name {
            b"_G" | b"getfenv" | b"setfenv" | b"load" | b"loadstring" => None,
            b"redis" => Some(Value::Redis),
            b"KEYS" => Some(Value::Keys),
            b"unpack" => Some(Value::Unpack),
            b"pairs" | b"ipairs" => Some(Value::Pairs),
            _ => Some(Value::Unknown),
        }
    }

    fn block(&mut self) -> Proof {
        self.nested(Self::statements)
    }

    fn at_block_end(&self) -> bool {
        self.token == Token::End || self.at("end else elseif until")
    }

    fn statements(&mut self) -> Proof {
        while !self.at_block_end() {
            self.statement()?;
            self.accept(";")?;
        }
        Some(())
    }

    fn statement(&mut self) -> Proof {
        if !self.at("if while do for repeat function local return break") {
            return self.call_or_assignment();
        }
        match self.advance()? {
            Token::Mark(b"if") => self.branches(),
            Token::Mark(b"while") => self.released().and_then(|()| self.loop_body()),
            Token::Mark(b"do") => self.block().and_then(|()| self.expect("end")),
            Token::Mark(b"for") => self.nested(Self::for_loop),
            Token::Mark(b"repeat") => self.nested(|this| {
                this.statements()?;
                this.expect("until")?;
                this.released()
            }),
            Token::Mark(b"function") => self.named_function(),
            Token::Mark(b"local") => self.local(),
            Token::Mark(b"return") if !self.at_block_end() && !self.at(";") => {
                self.list(Self::released).map(drop)
            }
            _ => Some(()),
        }
    }

    fn branches(&mut self) -> Proof {
        loop {
            self.released()?;
            self.expect("then")?;
            self.block()?;
            if !self.accept("elseif")? {
                break;
            }
        }
        if self.accept("else")? {
            self.block()?;
        }
        self.expect("end")
    }

    fn loop_body(&mut self) -> Proof {
        self.expect("do")?;
        self.block()?;
        self.expect("end")
    }

    fn for_loop(&mut self) -> Proof {
        let names = self.list(Self::name)?;
        self.expect("= in")?;
        let values = self.list(Self::expression)?;
        let over_keys = values == [Value::KeyIterator];
        if !over_keys {
            values.into_iter().try_for_each(Value::release)?;
        }
        for (position, name) in names.into_iter().enumerate() {
            match position {
                1 if over_keys => self.locals.push((name, Value::Key)),
                _ => self.declare(name),
            }
        }
        self.loop_body()
    }

    fn local(&mut self) -> Proof {
        if self.accept("function")? {
            let name = self.name()?;
            self.declare(name);
            return self.function_body(false);
        }
        let names = self.list(Self::name)?;
        let values = match self.accept("=")? {
            true => self.list(|this| this.expression()?.single())?,
            false => Vec::new(),
        };
        for (position, name) in names.into_iter().enumerate() {
            match values.get(position) {
                None | Some(Value::Text(_)) => self.declare(name),
                Some(&value) => self.locals.push((name, value)),
            }
        }
        Some(())
    }

    fn named_function(&mut self) -> Proof {
        let name = self.name()?;
        (self.variable(name)? == Value::Unknown).then_some(())?;
        let mut is_method = false;
        while self.at(". :") {
            is_method = self.advance()? == Token::Mark(b":");
            self.name()?;
        }
        self.function_body(is_method)
    }

    fn function_body(&mut self, is_method: bool) -> Proof {
        self.nested(|this| {
            if is_method {
                this.declare(b"self");
            }
            this.expect("(")?;
            while !this.accept(")")? {
                match this.advance()? {
                    Token::Name(parameter) => this.declare(parameter),
                    Token::Mark(b"...") => this.declare(b"arg"),
                    Token::Mark(b",") => {}
                    _ => return None,
                }
            }
            this.statements()?;
            this.expect("end")
        })
    }

    /// Only a place of which nothing is known may be assigned to, so that what is known stays true.
    fn call_or_assignment(&mut self) -> Proof {
        let targets = self.list(Self::suffixed)?;
        if self.accept("=")? {
            let are_unknown = targets.iter().all(|&target| target == Value::Unknown);
            are_unknown.then_some(())?;
            self.list(Self::released)?;
        }
        Some(())
    }

    fn released(&mut self) -> Proof {
        self.expression()?.release()
    }

    /// Precedence does not matter here: an operator's result is unknown, whatever it applies to.
    fn expression(&mut self) -> Proof<Value<'a>> {
        const BINARY: &str = "+ - * / % ^ .. == ~= < <= > >= and or";
        let mut value = self.nested(Self::operand)?;
        while self.accept(BINARY)? {
            value.release()?;
            self.nested(Self::operand)?.release()?;
            value = Value::Unknown;
        }
        Some(value)
    }

    fn operand(&mut self) -> Proof<Value<'a>> {
        if matches!(self.token, Token::Name(_)) || self.at("(") {
            return self.suffixed();
        }
        match self.advance()? {
            Token::Text(text) => return Some(Value::Text(text)),
            Token::Mark(b"...") => return Some(Value::Several),
            Token::Number | Token::OpaqueText | Token::Mark(b"nil" | b"true" | b"false") => {}
            Token::Mark(b"function") => self.function_body(false)?,
            Token::Mark(b"{") => self.table_fields()?,
            Token::Mark(operator @ (b"#" | b"-" | b"not")) => {
                let operand = self.nested(Self::operand)?;
                // `#KEYS ^ x` would apply `^` first, and pass `KEYS` to a metamethod of `x`.
                if operator != b"#" || operand != Value::Keys || self.at("^") {
                    operand.release()?;
                }
            }
            _ => return None,
        }
        Some(Value::Unknown)
    }

    fn table_fields(&mut self) -> Proof {
        while !self.accept("}")? {
            if self.accept("[")? {
                self.released()?;
                self.expect("]")?;
                self.expect("=")?;
            } else if next_token(&mut { self.rest })? == Token::Mark(b"=") {
                self.name()?;
                self.expect("=")?;
            }
            self.released()?;
            self.accept(", ;")?;
        }
        Some(())
    }

    /// A name or a parenthesis, and the indexings and calls that follow it.
    fn suffixed(&mut self) -> Proof<Value<'a>> {
        let mut value = if self.accept("(")? {
            let inner = self.expression()?.single()?;
            self.expect(")")?;
            inner
        } else {
            let name = self.name()?;
            self.variable(name)?
        };
        loop {
            value = if self.accept(".")? {
                match (value, self.name()?) {
                    (Value::Redis, b"call" | b"pcall") => Value::Call,
                    (Value::Redis, _) => Value::Unknown,
                    _ => value.release().map(|()| Value::Unknown)?,
                }
            } else if self.accept("[")? {
                self.released()?;
                self.expect("]")?;
                match value {
                    Value::Keys => Value::Key,
                    _ => value.release().map(|()| Value::Unknown)?,
                }
            } else if self.accept(":")? {
                value.release()?;
                self.name()?;
                self.call(Value::Unknown)?
            } else if self.at("( {") || matches!(self.token, Token::Text(_) | Token::OpaqueText) {
                self.call(value)?
            } else {
                return Some(value);
            };
        }
    }

    fn call(&mut self, function: Value<'a>) -> Proof<Value<'a>> {
        let mut arguments = Vec::new();
        if !self.accept("(")? {
            arguments.push(self.nested(Self::operand)?);
        } else if !self.accept(")")? {
            arguments = self.list(Self::expression)?;
            self.expect(")")?;
        }
        match (function, &arguments[..]) {
            (Value::Unpack, [Value::Keys]) => return Some(Value::AllKeys),
            (Value::Pairs, [Value::Keys]) => return Some(Value::KeyIterator),
            (Value::Call, _) => self.command(&arguments)?,
            _ => function.release()?,
        }
        arguments.into_iter().try_for_each(Value::release)?;
        Some(Value::Several)
    }

    fn command(&self, words: &[Value]) -> Proof {
        let Some(Value::Text(name)) = words.first() else {
            return None;
        };
        let KeyPositions::Range { first, last, step } = (self.keys_of)(name)? else {
            return Some(());
        };
        let last = last.unwrap_or(usize::MAX);
        if words.last() == Some(&Value::Several) && words.len() - 1 <= last {
            return None;
        }
        let keys = words.iter().take(last.saturating_add(1)).skip(first);
        let is_declared = |word: &Value| matches!(word, Value::Key | Value::AllKeys);
        keys.step_by(step).all(is_declared).then_some(())
    }
}

#[cfg(test)]
mod tests;
