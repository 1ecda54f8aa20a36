//! Intersections, unions and differences of sorted sets. A plain set counts as one with scores of 1.

use keyspace::{Collection, Item, Set, SortedSet, ValueRef};
use platform::hash::HashMap;
use resp_codec::ReplyBuf;

use super::Output;
use crate::collection::{self, Operation, lookup_cost, parse_limit};
use crate::replicate::replicate_key;
use crate::reply::{WriteValue, reply_pairs};
use crate::{Arg, Args, Caller, Class, Ctx, Cursor, Db, Error, Result, mentions};

#[derive(Clone, Copy)]
enum Input<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

/// Each mention of a key adds its rounding to a sum, so none can be skipped. This takes seconds.
const MAX_REPEATED_LOOKUPS: usize = 100_000_000;

struct Request<'a> {
    operation: Operation,
    /// Each with its weight.
    inputs: Vec<(Input<'a>, f64)>,
    aggregate: fn(f64, f64) -> f64,
    /// `AGGREGATE COUNT`: every score is taken as 1.
    counts: bool,
    with_scores: bool,
    limit: usize,
}

pub(super) fn query(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Result {
    let request = Request::parse(&mut ctx.db, ctx.caller, args, operation, Output::Reply)?;
    let write_score = request.with_scores.then_some(ReplyBuf::double as WriteValue<f64>);
    let mut members = request.compute();
    SortedSet::sort(&mut members);
    reply_pairs(ctx.reply, members.len(), members.into_iter(), write_score);
    Ok(())
}

pub(super) fn store(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Result {
    let request = Request::parse(&mut ctx.db, ctx.caller, args, operation, Output::Store)?;
    let counts = request.counts;
    let result = SortedSet::from_members(request.compute(), &ctx.settings.limits);

    let event = match operation {
        Operation::Intersection => "zinterstore",
        Operation::Union => "zunionstore",
        Operation::Difference => "zdiffstore",
    };
    collection::store(ctx, args[1], result.into_value(), Class::ZSET, event);
    if counts {
        replicate_key(ctx, args[1]);
    }
    Ok(())
}

pub(super) fn zintercard(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request =
        Request::parse(&mut ctx.db, ctx.caller, args, Operation::Intersection, Output::Count)?;
    ctx.reply.count(request.compute().len());
    Ok(())
}

/// The request's first word will not do, since `rename-command` changes it.
fn command_name(operation: Operation, output: Output) -> String {
    let stem = match operation {
        Operation::Intersection => "zinter",
        Operation::Union => "zunion",
        Operation::Difference => "zdiff",
    };
    let ending = match output {
        Output::Reply => "",
        Output::Store => "store",
        Output::Count => "card",
    };
    [stem, ending].concat()
}

impl<'a> Request<'a> {
    fn parse(
        db: &'a mut Db<'_>,
        caller: Caller,
        args: Args<'_>,
        operation: Operation,
        output: Output,
    ) -> Result<Self> {
        let rest = &args[if output == Output::Store { 2 } else { 1 }..];
        let key_count = rest[0].integer()?;
        if key_count < 1 {
            let name = command_name(operation, output);
            return Err(format!("ERR at least 1 input key is needed for '{name}' command").into());
        }
        let (keys, options) =
            rest[1..].split_at_checked(key_count as usize).ok_or(Error::SYNTAX)?;
        keys.iter()
            .try_for_each(|&key| Input::of(db.read(key).map(|entry| entry.value())).map(drop))?;
        let is_difference = operation == Operation::Difference;
        let operands = if is_difference { collection::operands(keys) } else { keys.to_vec() };
        let input = |key| Ok((Input::at(db, key)?, 1.0));
        let inputs = operands.into_iter().map(input).collect::<Result<_>>()?;
        let mut request = Self {
            operation,
            inputs,
            aggregate: sum,
            counts: false,
            with_scores: false,
            limit: usize::MAX,
        };
        request.parse_options(options, output)?;
        if !is_difference && !caller.is_replayed {
            check_repeats(db, keys, operation)?;
        }
        Ok(request)
    }

    fn parse_options(&mut self, options: Args<'_>, output: Output) -> Result {
        let combines_scores = self.operation != Operation::Difference && output != Output::Count;
        let mut options = Cursor::new(options);
        while let Some(option) = options.next() {
            if option.is("WEIGHTS") && combines_scores && options.rest().len() >= self.inputs.len()
            {
                for (_, weight) in &mut self.inputs {
                    *weight = options
                        .value()?
                        .float()
                        .or(Err(Error::new("ERR weight value is not a float")))?;
                }
            } else if option.is("AGGREGATE") && combines_scores {
                let name = options.value()?.to_ascii_lowercase();
                self.counts = name == b"count";
                self.aggregate = match name.as_slice() {
                    b"sum" | b"count" => sum,
                    b"min" => |total, score| if score < total { score } else { total },
                    b"max" => |total, score| if score > total { score } else { total },
                    _ => return Err(Error::SYNTAX),
                };
            } else if option.is("WITHSCORES") && output == Output::Reply {
                self.with_scores = true;
            } else if option.is("LIMIT") && output == Output::Count {
                self.limit = parse_limit(options.value()?, "ERR LIMIT can't be negative")?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(())
    }

    /// The members, in no particular order.
    fn compute(mut self) -> Vec<(Item<'a>, f64)> {
        if self.operation != Operation::Difference {
            // Rounding makes sums depend on their order, and this is the peers'.
            self.inputs.sort_by_key(|(input, _)| input.len());
        }
        match self.operation {
            Operation::Intersection => self.intersection(),
            Operation::Union => self.union(),
            Operation::Difference => difference(self.inputs[0].0, &self.inputs[1..]),
        }
    }

    fn intersection(&self) -> Vec<(Item<'a>, f64)> {
        let (first, first_weight) = self.inputs[0];
        let combine = |(member, score): (Item<'a>, f64)| {
            let mut total = or_zero(self.weigh(score, first_weight));
            for &(input, weight) in &self.inputs[1..] {
                total = (self.aggregate)(total, self.weigh(input.score(member)?, weight));
            }
            Some((member, total))
        };
        first.iter().filter_map(combine).take(self.limit).collect()
    }

    fn union(&self) -> Vec<(Item<'a>, f64)> {
        let mut totals = HashMap::default();
        for &(input, weight) in &self.inputs {
            for (member, score) in input.iter() {
                let score = or_zero(self.weigh(score, weight));
                let add = |total: &mut f64| *total = (self.aggregate)(*total, score);
                totals.entry(member).and_modify(add).or_insert(score);
            }
        }
        totals.into_iter().collect()
    }

    fn weigh(&self, score: f64, weight: f64) -> f64 {
        if self.counts { weight } else { score * weight }
    }
}

fn check_repeats(db: &Db<'_>, keys: Args<'_>, operation: Operation) -> Result {
    let repeats =
        mentions(keys).into_iter().map(|(key, times)| Ok((Input::at(db, key)?, times - 1)));
    let repeats = repeats.collect::<Result<Vec<_>>>()?;
    let lookups = if operation == Operation::Intersection {
        let smallest = repeats.iter().map(|&(input, _)| input).min_by_key(|input| input.len());
        smallest.map_or(0, |input| input.lookup_cost(keys.len() - repeats.len()))
    } else {
        let costs = repeats.iter().map(|&(input, times)| input.lookup_cost(times));
        costs.fold(0, usize::saturating_add)
    };
    if lookups > MAX_REPEATED_LOOKUPS {
        return Err(Error::new("ERR The keys that are named again take over 100 million lookups"));
    }
    Ok(())
}

/// Probes the other sets or walks them, whichever takes fewer steps.
fn difference<'a>(first: Input<'a>, others: &[(Input<'a>, f64)]) -> Vec<(Item<'a>, f64)> {
    let others = || others.iter().map(|&(input, _)| input);
    let walk_cost = first.len() + others().map(Input::len).sum::<usize>();
    if first.lookup_cost(others().len()) <= walk_cost {
        let is_only_in_first = |member| others().all(|input| input.score(member).is_none());
        return first.iter().filter(|&(member, _)| is_only_in_first(member)).collect();
    }
    let mut left: HashMap<_, _> = first.iter().collect();
    for (member, _) in others().flat_map(Input::iter) {
        left.remove(&member);
    }
    left.into_iter().collect()
}

impl<'a> Input<'a> {
    fn of(value: Option<ValueRef<'a>>) -> Result<Self> {
        match value {
            None => Ok(Self::Missing),
            Some(ValueRef::Set(set)) => Ok(Self::Plain(set)),
            Some(ValueRef::SortedSet(set)) => Ok(Self::Sorted(set)),
            Some(_) => Err(Error::WRONG_TYPE),
        }
    }

    fn at(db: &'a Db<'_>, key: &[u8]) -> Result<Self> {
        Self::of(db.peek(key).map(|entry| entry.value()))
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn lookup_cost(self, times: usize) -> usize {
        lookup_cost(self.iter().map(|(member, _)| member), self.len(), times)
    }

    fn score(self, member: Item<'_>) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(&member.text()),
        }
    }

    fn iter(self) -> Box<dyn Iterator<Item = (Item<'a>, f64)> + 'a> {
        match self {
            Self::Missing => Box::new(std::iter::empty()),
            Self::Plain(set) => Box::new(set.iter().map(|member| (member, 1.0))),
            Self::Sorted(set) => Box::new(set.iter()),
        }
    }
}

fn sum(total: f64, score: f64) -> f64 {
    or_zero(total + score)
}

/// Opposite infinities, and infinity times zero, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}
