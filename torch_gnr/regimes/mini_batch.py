import math
import torch
from ..curvatures.choice import curvature_at
from ..metrics.factors import Measurement, measure, blend
from ..metrics.kronecker import Damping, KroneckerMetric
from ..report import Status, StepReport
from .context import Result
class K:
    c=0.4; a=0.2; k=4; di=0.3; do=0.3; kap=1; maxint=50; w=0.3; p=0.0; t0=100; cmin=0.0; grow=3; ow=0; rho=0; b1=0; mu=0; lb=0.05
def due(m):
    t=m.batches.get("steps",0)
    return m.factors_age+1>=min(max(1,t/K.grow),K.maxint) or not t
def needs_products(o,m): return due(m)
class MiniBatchStep:
    def __init__(s,context,may_use_products): s.c=context
    def take(s):
        c=s.c; m=c.memory; st=c.start; b=dict(m.batches); t=b.get("steps",0); g=st.gradient
        ref=due(m); m.factors_age+=1
        if ref:
            new=measure(st,Measurement(2048,1,2048),m.steps)
            m.factors=blend(m.factors,new,max(K.w,1/(t+2))); m.factors_age=0; b["scale"]=float(m.factors["scale"])
        B=c.cache.metric(m.factors,"s",lambda:KroneckerMetric("kronecker",m.factors,Damping(K.di,K.do,K.ow),0.0,st.x))
        p=B.solve(g); gn=math.sqrt(float(p@g))
        if K.rho and t:
            from ..metrics.kronecker import _spans
            for blk,_,_ in B._blocks:
                sp=[slice(r.start,r.stop) for r in _spans(blk)]
                size=max(float(st.x[sp[0]].norm()),0.3*math.sqrt(blk.outputs))
                f=min(1,K.rho*size/(b["lr"]*math.hypot(*[float(p[q].norm()) for q in sp])+1e-30))
                if f<1:
                    for q in sp: p[q]*=f
            gn=math.sqrt(float(p@g))
        b["loss"]=st.loss if not t else b["loss"]+(st.loss-b["loss"])*max(K.lb,2/(t+2))
        if ref:
            kap=float(curvature_at(st,"auto").quadratic(p))/gn**2/b["scale"]
            b["kappa"]=kap if not t else b["kappa"]+(kap-b["kappa"])*.5
        cap=K.c*math.sqrt(b["loss"]/b["scale"])*(1+t/K.t0)**-K.p
        gamma=min(cap,b.get("gamma",cap)); cc=max(K.cmin,K.k/(t+K.k))
        v=m.velocity if m.velocity is not None else torch.zeros_like(g)
        if K.b1:
            p=p if m.subgradient is None else m.subgradient.lerp(p,1-K.b1); m.subgradient=p
        for tr in range(8):
            lr=1/(K.kap*b["kappa"]*b["scale"]+gn/gamma)
            th=.5**tr
            x=torch.add(st.x,p,alpha=-lr*(K.a+(1-K.a)*cc)).add_(v,alpha=th*(1-K.a)*(1-cc))
            pt=st.objective.at(x)
            if pt.value<st.value: break
            gamma/=2
        else: pt=st
        m.velocity=(v*((1-cc)*th)).add_(p,alpha=-lr*cc)
        b["gamma"]=gamma*1.25; b["steps"]=t+1; b["lr"]=lr; m.batches=b; b["share"]=lr*gn/gamma
        return Result(pt.x,pt.loss,StepReport(st.value,pt.value,gn,gamma,tr+1,int(ref),Status.ACCEPTED,"gauss_newton","kronecker","cg",True))
