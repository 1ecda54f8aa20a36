//! Intersections, unions and differences of sorted sets. A plain set counts as one with scores of 1.

use keyspace::{Collection, Item, Set, SortedSet, ValueRef};
use platform::hash::HashMap;
use resp_codec::ReplyBuf;

use crate::collection::{self, lookup_cost, parse_count, reply_pairs};
use crate::respell::replicate_key;
use crate::{Arg, Args, Caller, Class, Ctx, Cursor, Db, Error, Result, mentions};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Intersection,
    Union,
    Difference,
}

/// What becomes of the result, which decides the options that a request may have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Reply,
    Store,
    Count,
}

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
    let request = Request::parse(&mut ctx.db, ctx.caller, args, operation, Use::Reply)?;
    let write_score = request.with_scores.then_some(ReplyBuf::double as fn(&mut ReplyBuf, f64));
    let mut members = request.compute();
    SortedSet::sort(&mut members);
    reply_pairs(ctx.reply, members.len(), members.into_iter(), write_score);
    Ok(())
}

pub(super) fn store(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Result {
    let request = Request::parse(&mut ctx.db, ctx.caller, args, operation, Use::Store)?;
    let counts = request.counts;
    let result = SortedSet::from_members(request.compute(), &ctx.settings.limits);
    let len = result.len();
    let event = ["zinterstore", "zunionstore", "zdiffstore"][operation as usize];
    collection::store(ctx, args[1], (result.into_value(), len), Class::ZSET, event);
    if counts {
        replicate_key(ctx, args[1]);
    }
    Ok(())
}

pub(super) fn zintercard(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request =
        Request::parse(&mut ctx.db, ctx.caller, args, Operation::Intersection, Use::Count)?;
    ctx.reply.count(request.compute().len());
    Ok(())
}

/// The request's first word will not do, since `rename-command` changes it.
fn command_name(operation: Operation, purpose: Use) -> String {
    let stem = match operation {
        Operation::Intersection => "zinter",
        Operation::Union => "zunion",
        Operation::Difference => "zdiff",
    };
    let ending = match purpose {
        Use::Reply => "",
        Use::Store => "store",
        Use::Count => "card",
    };
    [stem, ending].concat()
}

impl<'a> Request<'a> {
    fn parse(
        db: &'a mut Db<'_>,
        caller: Caller,
        args: Args<'_>,
        operation: Operation,
        purpose: Use,
    ) -> Result<Self> {
        let rest = &args[if purpose == Use::Store { 2 } else { 1 }..];
        let key_count = rest[0].integer()?;
        if key_count < 1 {
            let name = command_name(operation, purpose);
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
        request.parse_options(options, purpose)?;
        if !is_difference && !caller.is_replayed {
            check_repeats(db, keys, operation)?;
        }
        Ok(request)
    }

    fn parse_options(&mut self, options: Args<'_>, purpose: Use) -> Result {
        let combines_scores = self.operation != Operation::Difference && purpose != Use::Count;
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
            } else if option.is("WITHSCORES") && purpose == Use::Reply {
                self.with_scores = true;
            } else if option.is("LIMIT") && purpose == Use::Count {
                let limit = parse_count(options.value()?, "ERR LIMIT can't be negative")?;
                self.limit = if limit == 0 { usize::MAX } else { limit };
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
        let (&(first, first_weight), others) =
            self.inputs.split_first().expect("there is at least one key");
        let weigh = |score: f64, weight: f64| if self.counts { weight } else { score * weight };
        match self.operation {
            Operation::Intersection => {
                let combine = |(member, score): (Item<'a>, f64)| {
                    let add = |total, &(input, weight): &(Input<'_>, f64)| {
                        Some((self.aggregate)(total, weigh(input.score(member)?, weight)))
                    };
                    Some((
                        member,
                        others.iter().try_fold(or_zero(weigh(score, first_weight)), add)?,
                    ))
                };
                first.iter().filter_map(combine).take(self.limit).collect()
            }
            Operation::Union => {
                let mut totals = HashMap::default();
                for &(input, weight) in &self.inputs {
                    for (member, score) in
                        input.iter().map(|(member, score)| (member, or_zero(weigh(score, weight))))
                    {
                        totals
                            .entry(member)
                            .and_modify(|total| *total = (self.aggregate)(*total, score))
                            .or_insert(score);
                    }
                }
                totals.into_iter().collect()
            }
            Operation::Difference => difference(first, others),
        }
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
    if first.lookup_cost(others.len())
        <= first.len() + others.iter().map(|(input, _)| input.len()).sum::<usize>()
    {
        return first
            .iter()
            .filter(|&(member, _)| others.iter().all(|(input, _)| input.score(member).is_none()))
            .collect();
    }
    let mut left: HashMap<_, _> = first.iter().collect();
    others
        .iter()
        .flat_map(|(input, _)| input.iter())
        .for_each(|(member, _)| _ = left.remove(&member));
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
        lookup_cost((self.len(), self.iter().map(|(member, _)| member)), times)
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
